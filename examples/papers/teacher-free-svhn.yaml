# Jiang et al. 2024, teacher-free distillation with multi-ranking selection.
data: {source: svhn, augment: [crop, flip, grayscale, autocontrast]}
teacher: null
student: {model: vgg8}
recipe: teacher-free
search: {strategy: mrs, budget: 3.25}
train:
  epochs: 100
  batch_size: 64
  optimizer: sgd
  lr: 0.05
  weight_decay: 5e-4
  schedule: step
  milestones: [0.4, 0.8]
  warmup: 0
