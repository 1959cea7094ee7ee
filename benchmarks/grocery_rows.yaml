# As pocket_rows.yaml. Each row's epochs are set so that it takes about as long as its control.
gendd:
  hinton without labels:
    recipe: {sources: {hinton: {temperature: 2}}, train: {epochs: 10}}
    set: &names
      - data.labeled_per_class=0
      - student.size=96
      - teacher.size=192
      - train.freeze=3
      - train.keep=last
      - data.augment=[resized_crop, flip]
    seeds: 1
  gendd: {recipe: {base: gendd, train: {epochs: 7}}, set: *names, seeds: 1, control: hinton without labels}
  gendd with no guidance, noise or mixup:
    recipe: {base: gendd, sources: {gendd: {guidance: 1, drop: 0, start_noise: 0, mixup: false}}, train: {epochs: 6}}
    set: *names
    seeds: 1
    control: hinton without labels

# Only 5 training images a class. Validation keeps its labels, which the agent learns from.
teacher-free:
  label smoothing:
    recipe: {base: label-smoothing, train: {epochs: 30}}
    set: &few
      - data.per_class=5
      - student.size=96
      - teacher.size=192
      - train.freeze=3
      - train.keep=last
      - data.augment=[resized_crop, flip]
    seeds: 1
  fixed target:
    recipe: {base: teacher-free, sources: {teacher-free: {controller: fixed}}, train: {epochs: 16}}
    set: *few
    seeds: 1
    control: label smoothing
  agent:
    recipe: {base: teacher-free, sources: {teacher-free: {odds: 1.5}}, train: {epochs: 16}}
    set: *few
    seeds: 1
    control: label smoothing
  hinton:
    recipe: {base: hinton, sources: {hinton: {temperature: 2}}, train: {epochs: 30}}
    set: *few
    seeds: 1
    control: label smoothing

# A search has 100 trials of a quarter of an epoch, and one for its start. Its time is theirs and its final training's.
search:
  no search:
    recipe: standard-pretrained
    set: &small
      - student.size=96
      - teacher.size=176
      - train.freeze=3
      - train.epochs=12.5
      - train.keep=last
      - data.augment=[resized_crop, flip]
  random: &search
    recipe: standard-pretrained
    set: *small
    search: {strategy: random, budget: 2.02, options: &trials {base: standard-pretrained, proxy: 0.02}}
    control: no search
  kd-zero: {<<: *search, search: {strategy: kd-zero, budget: 2.02, options: *trials}}
  no search, in a search's time: {recipe: {base: standard-pretrained, train: {epochs: 60}}, set: *small, control: no search}
