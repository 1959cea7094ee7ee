"""Faster equivalents of layers on a CPU."""
