version: 2
name: label-smoothing
sources:
  cross-entropy:
    smoothing: 0.1
