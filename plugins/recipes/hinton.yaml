# Soft targets, with the usual CIFAR settings.
sources:
  cross-entropy: 0.1
  hinton: {weight: 0.9, temperature: 4}
