# The teacher's embedding, read by the teacher's own classifier. It needs no labels.
sources:
  simkd: 10
