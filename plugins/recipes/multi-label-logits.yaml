# For a multi-label teacher that gives only its logits.
base: multi-label
sources:
  features: 0
