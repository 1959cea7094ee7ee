# Soft targets, with the wrong classes weighted apart from the right one.
sources:
  cross-entropy: 1
  dkd: {alpha: 1, beta: 8, temperature: 4}
