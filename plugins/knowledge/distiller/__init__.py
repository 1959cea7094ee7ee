"""KD-Zero's distiller language (Li et al. 2023), and the source that runs any distiller written in it."""
