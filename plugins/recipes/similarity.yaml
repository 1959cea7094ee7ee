# Which images the teacher's last map finds alike.
sources:
  cross-entropy: 1
  similarity: 3000
