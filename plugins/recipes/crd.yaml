# ModReduce's relation student on its own.
sources:
  cross-entropy: 0.3
  hinton: 3
  crd: 0.8
