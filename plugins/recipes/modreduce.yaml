# Three students learn different things from one teacher pass, and from each other. The best is kept.
sources: {cross-entropy: 1, hinton: 1}
students:
  relation: {sources: {crd: 0.8}}
  feature: {sources: {semckd: 10}}
  response: {}
aggregator: {name: weighted-average, weight: 0.7, ramp: geometric}
