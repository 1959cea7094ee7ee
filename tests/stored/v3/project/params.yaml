seed: 0
data:
  source: ../photos
  classes:
  - blue
  - green
  - red
  size: 8
  labels: reviewed.csv
teacher:
  model: auto
  options: {}
  weights: null
  pretrained: true
  finetune: head
student:
  model: convnet
  options:
    width: 0.5
  limit: null
recipe: null
search:
  strategy: none
train:
  epochs: 4
  batch_size: 8
  lr: 0.02
runtime:
  device: cpu
  precision: fp32
plugins:
- encoders.py
