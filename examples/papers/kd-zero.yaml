# Li et al. 2023, KD-Zero, on CIFAR-100. The budget and the population are our choice.
data: {source: cifar100, augment: [crop, flip]}
teacher: {model: resnet110}
student: {model: resnet20}
search: {strategy: kd-zero, budget: 10, options: {population: 20, proxy: 0.05}}
train:
  epochs: 240
  batch_size: 64
  optimizer: sgd
  lr: 0.05
  weight_decay: 5e-4
  schedule: step
  warmup: 0
