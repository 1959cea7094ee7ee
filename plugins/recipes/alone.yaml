# Labels only: the baseline, and how teachers are trained.
sources:
  cross-entropy: 1
