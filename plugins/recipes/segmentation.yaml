# The default for masks: the labels, the teacher's logits by pixel and by channel, and its maps.
sources:
  label-loss: 1
  hinton: {weight: 1, temperature: 2}
  channel-wise: {weight: 1, input: logits}
  features: {weight: 1, embedding: 0}
