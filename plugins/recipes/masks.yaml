# The default for a segmenter of stored outputs: the labels, the teacher's soft masks, and its map.
sources:
  label-loss: 1
  hinton: {weight: 1, temperature: 1}
  features: {weight: 1, embedding: 0}
