# The default: the labels, and the teacher's logits, embedding and stage maps.
sources:
  cross-entropy: 0.5
  logit-standardization: {weight: 5, temperature: 2}
  features: {weight: 10, maps: 3}
