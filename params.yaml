# The demo: 5,000 digits, of which only 200 training images have a label. The teacher learns from those 200, and then
# teaches the student on all 3,500. Keep every top-level key: dvc.yaml tracks them.
seed: 0
data:
  source: mnist5k-few-labels
  augment: [crop, rotation]
teacher:
  model: resnet8
  options: {}
  train: {epochs: 80}
student:
  model: convnet
  options: {}
recipe: null  # where the search starts: a name, a file or a mapping
search:
  strategy: auto  # none trains `recipe` as it is
  budget: 2  # all trials together, as a multiple of the final training
train:
  epochs: 10
runtime:
  device: auto
  precision: auto
  compile: auto
  teacher_cache: auto
plugins: []
