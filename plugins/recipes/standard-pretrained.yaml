# The default for a pretrained student of stored outputs: softened labels, and the teacher's logits and embedding.
sources:
  cross-entropy: {weight: 0.5, smoothing: 0.1}
  hinton: {weight: 1, temperature: 2}
  features: {weight: 10, maps: 0}
