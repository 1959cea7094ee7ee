# Affinities between embeddings.
sources:
  cross-entropy: 1
  pkt: 30000
