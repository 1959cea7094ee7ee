version: 1
teacher: null
student: {model: convnet, options: {width: 0.25}}
train: {epochs: 8, batch_size: 8, optimizer: sgd, lr: 0.1, keep: last}
runtime: {device: cpu, precision: fp32}
