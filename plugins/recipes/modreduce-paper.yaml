# ModReduce as its authors' code has it: wide projectors, raw maps, and each student's weights
# (1 and 1, with 0.8 for CRD or 400 for SemCKD) scaled to sum to 1, to 100 and to 10.
students:
  relation: {sources: {cross-entropy: 0.35714, hinton: 0.35714, crd: 0.28571}}
  feature:
    sources: {cross-entropy: 0.2488, hinton: 0.2488, semckd: {weight: 99.5, width: paper, normalize: false}}
  response: {sources: {cross-entropy: 5, hinton: 5}}
aggregator: {name: weighted-average, weight: 0.7, ramp: geometric}
