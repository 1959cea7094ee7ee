# ModReduce on CIFAR-100. modreduce_sweep.sh runs it for each of the paper's 15 pairs.
data: {source: cifar100, augment: [crop, flip]}
teacher: {model: resnet32x4, train: {lr: 0.05}}
student: {model: resnet8x4}
recipe: modreduce-paper
search: {strategy: none}
train:
  epochs: 240
  batch_size: 64
  optimizer: sgd
  lr: 0.05
  weight_decay: 5e-4
  schedule: step
  warmup: 0
