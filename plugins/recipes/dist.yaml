# Correlation with the teacher's predictions.
sources:
  cross-entropy: 1
  dist: {inter: 2, intra: 2, temperature: 4}
