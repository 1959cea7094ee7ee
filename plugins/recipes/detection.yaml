# The default for boxes: the detector's own loss, the teacher's boxes where there are no labels, and the maps of its
# neck and stages.
sources:
  label-loss: 1
  pseudo-boxes: 1
  pkd: 1
  features: {weight: 1, embedding: 0}
