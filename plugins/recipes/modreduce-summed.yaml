# ModReduce's ablation: one student with all three losses.
sources:
  cross-entropy: 1
  hinton: 1
  semckd: 10
  crd: 0.8
