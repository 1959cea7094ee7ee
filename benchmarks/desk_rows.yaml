# The rows of docs/results.md. A row's name is its recipe unless it gives one, and it has one seed unless it says.
# `set` overrides the params file. `search` runs once, before the final seeds, or once for each with `search_each`.
desk:
  alone: {seeds: 3}
  alone at rate 0.1: {recipe: {base: alone, train: {lr: 0.1}}, seeds: 3}
  alone at rate 0.4: {recipe: {base: alone, train: {lr: 0.4}}, seeds: 3}
  hinton: {seeds: 8}
  hinton weighted 3: {recipe: {sources: {cross-entropy: 0.3, hinton: 3}}, seeds: 3}
  logit-standardization: {seeds: 3}
  dkd: {seeds: 3}
  dist: {seeds: 3}
  fitnet: {}
  attention: {}
  rkd: {}
  pkt: {}
  similarity: {}
  nst: {}
  review: {}
  simkd: {seeds: 3}
  crd: {seeds: 3}
  crd with the paper's weights: {recipe: {sources: {cross-entropy: 1, hinton: 1, crd: 0.8}}}
  semckd: {seeds: 3}
  modreduce: {seeds: 3}
  modreduce with the paper's online weight: {recipe: {base: modreduce, aggregator: {weight: 0.7}}}
  modreduce-summed: {}
  gendd: {}
  gendd with denoising alone after epoch 10:
    recipe: {sources: {gendd: 1}, phases: [{name: warm-up, share: 1}, {name: diffusion, share: 2}]}
  hinton without labels: {recipe: {sources: {hinton: 1}}, seeds: 3}
  mutual: {seeds: 3}
  label-smoothing: {seeds: 3}
  teacher-free: {seeds: 3}
  teacher-free with a fixed target: {recipe: {base: teacher-free, sources: {teacher-free: {controller: fixed}}}, seeds: 3}
  teacher-free on probabilities:
    recipe: &probabilities {base: teacher-free, sources: {teacher-free: {softening: probabilities}}}
    seeds: 3
  teacher-free with mrs: &mrs
    recipe: teacher-free
    search: {strategy: mrs, budget: 3.25, options: {groups: 1, branch: 0.25, branch_lr: 0.5}}
    search_each: true
    seeds: 3
    set: [teacher=null]
  teacher-free with the paper's mrs: {<<: *mrs, search: {strategy: mrs, budget: 3.25}, seeds: 1}
  teacher-free on probabilities with mrs: {<<: *mrs, recipe: *probabilities, seeds: 1}
  alone for 105 epochs: {recipe: {base: alone, train: {epochs: 105}}}
  portfolio with budget 2: {recipe: hinton, search: {strategy: portfolio, budget: 2}}
  random with budget 2: {recipe: hinton, search: {strategy: random, budget: 2}}
  kd-zero with budget 2: {recipe: hinton, search: {strategy: kd-zero, budget: 2}}

# Rows of `desk` with fewer of the fast paths.
precision:
  hinton without int8: {recipe: hinton, set: [runtime.teacher_int8=off], seeds: 8}
  hinton in fp32: {recipe: hinton, set: [runtime.precision=fp32]}
  crd in fp32: {recipe: crd, set: [runtime.precision=fp32]}
  alone in fp32: {recipe: alone, set: [runtime.precision=fp32], seeds: 3}

# ModReduce's cohort for 3 epochs. SemCKD is left out, since it would take most of the time.
aggregators:
  weighted-average:
    recipe: &short
      base: modreduce
      students: {feature: {sources: {semckd: 0}}}
      aggregator: {weight: 0.7}
      train: {epochs: 3}
  one: {recipe: {<<: *short, aggregator: {name: one, weight: 0.7}}}
  fc: {recipe: {<<: *short, aggregator: {name: fc, weight: 0.7}}}
  pcl: {recipe: {<<: *short, aggregator: {name: pcl, weight: 0.7}}}

# Five times the images for a fifth of the epochs: as many steps as the rows of `desk`.
unlabelled:
  hinton with 36,000 unlabelled images: {recipe: hinton, set: ["data.unlabeled={source}", train.epochs=6]}

# long_tail.py writes the data.
long-tail:
  alone, long-tailed: {recipe: alone, set: &tail [data.source=long-tail.npz, data.per_class=null]}
  hinton without labels, long-tailed: {recipe: {sources: {hinton: 1}}, set: *tail}
  gendd, long-tailed: {recipe: gendd, set: *tail}
