"""The default strategy: a race between the known best and changes to it."""
