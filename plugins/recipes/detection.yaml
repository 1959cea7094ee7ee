# The default for boxes: the detector's own loss, and the maps of the teacher's neck and stages.
sources:
  label-loss: 1
  pkd: 1
  features: {weight: 1, embedding: 0}
