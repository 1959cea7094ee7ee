# For a teacher that gives nothing but boxes.
sources:
  label-loss: 1
  pseudo-boxes: {weight: 1, labeled: true}
