# Every teacher map, from the student's maps at that depth and below.
sources:
  cross-entropy: 1
  review: 3
