# Borup 2020, the Keras distillation example.
data: {source: mnist, augment: [], mean: 0, std: 1}
teacher: {model: keras-teacher, train: {epochs: 5}}
student: {model: keras-student}
recipe: {base: hinton, sources: {hinton: {temperature: 10}}}
search: {strategy: none}
train: {epochs: 3, batch_size: 32, optimizer: adam, schedule: constant, warmup: 0}
