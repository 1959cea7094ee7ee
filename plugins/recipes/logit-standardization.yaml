# Soft targets from z-scored logits.
sources:
  cross-entropy: 0.1
  logit-standardization: {weight: 9, temperature: 2}
