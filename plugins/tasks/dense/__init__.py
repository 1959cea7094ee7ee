"""The tasks whose answers have places in the image."""
