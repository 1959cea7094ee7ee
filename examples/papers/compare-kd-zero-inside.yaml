# The distiller that scored best on validation in compare-kd-zero.yaml's kd-zero row, in the place of three methods'
# own distances, as in the paper's table 2.
params: ../../benchmarks/pocket.yaml
set: [data.per_class=100, train.epochs=8, runtime.views=4]
rows:
  projector-ensemble: {}
  projector-ensemble with the distiller:
    recipe: {base: projector-ensemble, sources: {projector-ensemble: &found {distiller: {transforms: [batchnorm], distance: l2}}}}
    over: projector-ensemble
  n-to-one: {}
  n-to-one with the distiller:
    recipe: {base: n-to-one, sources: {n-to-one: *found}}
    over: n-to-one
  l2t-ww: {}
  l2t-ww with the distiller:
    recipe: {base: l2t-ww, sources: {l2t-ww: *found}}
    over: l2t-ww
