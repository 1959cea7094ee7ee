# One middle map of the teacher as a hint.
sources:
  cross-entropy: 1
  fitnet: 3
