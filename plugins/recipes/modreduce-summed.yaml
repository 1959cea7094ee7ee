# ModReduce's ablation: one student with all three losses.
sources:
  cross-entropy: 0.3
  hinton: 3
  semckd: 20
  crd: 0.8
