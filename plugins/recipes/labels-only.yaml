# The task's own label loss: the baseline for masks and boxes, and how their teachers are trained.
sources:
  label-loss: 1
