# The distiller that scored best on validation in compare-kd-zero.yaml's kd-zero row, for a student of another family.
params: ../../benchmarks/pocket.yaml
set: [data.per_class=100, train.epochs=8, runtime.views=4, "student={model: resnet8, size: 16}"]
rows:
  hinton: {}
  the distiller:
    recipe:
      sources:
        cross-entropy: 1
        distiller: {weight: 16, input: map, stage: -3, transforms: [batchnorm], distance: l2}
    over: hinton
