# ModReduce's relation student on its own.
sources:
  cross-entropy: 1
  hinton: 1
  crd: 0.8
