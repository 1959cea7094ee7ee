# The distribution of the teacher's channels.
sources:
  cross-entropy: 1
  nst: 20
# Normalising a channel that is nearly silent gives a huge gradient, which ends a run under SGD.
train: {clip: 5}
