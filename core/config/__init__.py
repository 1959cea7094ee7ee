"""The params file and recipe files: their schema, and how they are read."""
