"""The default strategy: tries changes to the starting recipe, and keeps those that clearly help."""
