# Distances and angles between embeddings.
sources:
  cross-entropy: 1
  rkd: {distance: 25, angle: 50}
