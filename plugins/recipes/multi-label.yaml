# The default for images with several labels.
sources:
  label-loss: 0.5
  sigmoid: {weight: 1, temperature: 2}
  features: {weight: 10, maps: 3}
