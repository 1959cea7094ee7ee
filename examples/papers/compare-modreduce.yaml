# ModReduce against Hinton's loss on the desk job.
params: ../../benchmarks/desk.yaml
set: [train.keep=last]
rows:
  hinton: {}
  modreduce: {over: hinton}
