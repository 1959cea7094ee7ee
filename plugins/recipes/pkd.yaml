# Cao et al. 2022.
sources:
  label-loss: 1
  pkd: 6
