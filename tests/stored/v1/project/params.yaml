# Relative paths start at this file. Keep every top-level key: dvc.yaml tracks them.
seed: 0
data:
  source: mnist5k  # or class folders, a label CSV, Parquet or NPZ
  augment: [crop]  # add flip for photographs
teacher:
  model: convnet-large  # or torchvision:resnet18, timm:NAME, package.module:factory
  options: {}
  weights: null  # a checkpoint; without one the teacher is trained here
  finetune: false  # true trains the checkpoint on your classes
student:
  model: convnet
  options: {}
recipe: null  # where the search starts: a name, a file or a mapping
search:
  strategy: auto  # none trains `recipe` as it is
  budget: 2  # all trials together, as a multiple of the final training
train:
  epochs: 30
  batch_size: 64
runtime:
  device: auto
  precision: auto
  compile: auto
  teacher_cache: auto
plugins: []
