# KD-Zero's distiller against Hinton's loss, plain L2 and a random search. The teacher is live, and gives its maps.
params: ../../benchmarks/pocket.yaml
set: [data.per_class=100, train.epochs=8, runtime.views=4]
seeds: 6
rows:
  hinton: {}
  L2 at weight 1:
    recipe: {sources: {cross-entropy: 1, distiller: {weight: 1, input: map, distance: l2}}}
  L2 at weight 3:
    recipe: {sources: {cross-entropy: 1, distiller: {weight: 3, input: map, distance: l2}}}
  L2 at weight 10:
    recipe: {sources: {cross-entropy: 1, distiller: {weight: 10, input: map, distance: l2}}}
  standard: {over: hinton}
  random:
    search: {strategy: random, budget: 40, options: &options {base: alone, start: standard, proxy: 1}}
    over: hinton
  kd-zero:
    search: {strategy: kd-zero, budget: 40, options: *options}
    over: hinton
