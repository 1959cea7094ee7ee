"""The stages as plain functions. The Python API calls them, and the flows cache them by all that they are passed."""
