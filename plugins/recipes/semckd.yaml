# ModReduce's feature student on its own.
sources:
  cross-entropy: 1
  hinton: 1
  semckd: 10
