# The distribution of the teacher's channels.
sources:
  cross-entropy: 1
  nst: 50
