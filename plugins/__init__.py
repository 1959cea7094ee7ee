"""The built-in plugins. Private: reach them by their registered names."""
