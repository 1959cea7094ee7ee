# ModReduce for a teacher of stored outputs. Its feature student learns the embedding, since there are no maps.
sources: {cross-entropy: 0.3, hinton: 3}
students:
  relation: {sources: {crd: 0.8}}
  feature: {sources: {features: {weight: 10, maps: 0}}}
  response: {}
aggregator: {name: weighted-average, weight: 0.2, ramp: geometric}
