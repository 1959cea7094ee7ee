# The default for a detector of stored outputs: the labels, the teacher's boxes where there are none, and its map.
sources:
  label-loss: 1
  pseudo-boxes: 1
  features: {weight: 1, embedding: 0}
