# Shu et al. 2021, on a segmenter's logits.
sources:
  label-loss: 1
  channel-wise: {weight: 3, temperature: 4, input: logits}
