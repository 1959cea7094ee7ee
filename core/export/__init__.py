"""Exports, their measurement, and prediction with them."""
