"""Where networks run: devices, precision, seeds and processes."""
