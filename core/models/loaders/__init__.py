"""A loader for each kind of model that a user can name."""
