"""Which results can be reused, and what they depend on."""
