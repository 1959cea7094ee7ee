# Three students learn different things from one teacher pass, and from each other. The best is kept.
sources: {cross-entropy: 0.3, hinton: 3}
students:
  relation: {sources: {crd: 0.8}}
  feature: {sources: {semckd: 20}}
  response: {}
aggregator: {name: weighted-average, weight: 0.2, ramp: geometric}
