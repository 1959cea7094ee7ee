"""What a plugin implements, and the plain data that it is given. Nothing here imports the rest of `core`."""
