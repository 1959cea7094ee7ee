# Cui et al., GenDD, on CIFAR-100: 50 epochs of warm-up, then 240.
data: {source: cifar100, augment: [crop, flip]}
teacher: {model: resnet32x4, train: {epochs: 240}}
student: {model: resnet8x4}
recipe: {base: gendd-paper, sources: {gendd: {centre_weight: 0.7}}}
search: {strategy: none}
train:
  epochs: 290
  batch_size: 64
  optimizer: sgd
  lr: 0.05
  weight_decay: 5e-4
  schedule: step
  warmup: 0
