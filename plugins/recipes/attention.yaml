# Where the teacher looks.
sources:
  cross-entropy: 1
  attention: 1000
