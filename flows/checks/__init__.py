"""What is tried before any training."""
