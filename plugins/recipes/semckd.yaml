# ModReduce's feature student on its own.
sources:
  cross-entropy: 0.3
  hinton: 3
  semckd: 20
