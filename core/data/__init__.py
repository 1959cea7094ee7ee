"""Decoding images into a store, and drawing augmented batches from it."""
