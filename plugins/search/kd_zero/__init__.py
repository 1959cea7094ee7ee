"""Li et al. 2023, "KD-Zero: Evolving Knowledge Distiller for Any Teacher-Student Pairs"."""
