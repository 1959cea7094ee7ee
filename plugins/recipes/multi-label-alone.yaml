# Labels only: the baseline for images with several labels.
sources:
  label-loss: 1
