# As desk_rows.yaml. A row's gain is over its `control`.
plain:
  alone: {}
  hinton: {control: alone}
  standard: {control: alone}

# Of 100 images a class, 10 have a label. So the distiller decides much, and short trials show it.
kd-zero:
  few labels alone:
    recipe: alone
    set: &few [data.per_class=10, data.unlabeled=data/pocket.npz, train.epochs=8, runtime.views=4]
    seeds: 5
  few labels, standard: {recipe: standard, set: *few, seeds: 5, control: few labels alone}
  random: &search
    recipe: alone
    set: *few
    search: {strategy: random, budget: 6, options: {proxy: 0.25}}
    seeds: 5
    control: few labels alone
  kd-zero: {<<: *search, search: {strategy: kd-zero, budget: 6, options: {proxy: 0.25}}, control: random}

modreduce:
  crd: {control: hinton}
  modreduce with no online loss: {recipe: {base: modreduce, aggregator: {weight: 0}}, control: crd}
  modreduce, online share 0.2:
    {recipe: {base: modreduce, aggregator: {weight: 0.2, added: false, ramp: geometric}}, control: modreduce with no online loss}
  modreduce, online loss added:
    {recipe: {base: modreduce, aggregator: {weight: 1, added: true, ramp: none}}, control: modreduce with no online loss}

# These rows have no teacher, and keep their best epoch.
mrs:
  labels alone, 3.5 times as long:
    {recipe: {base: alone, train: {epochs: 84}}, set: &short [train.epochs=24, train.keep=best, teacher=null, runtime.views=null]}
  agent with mrs:
    recipe: {base: teacher-free, sources: {teacher-free: {odds: 1.5}}}
    set: *short
    search: {strategy: mrs, budget: 3.25, options: {groups: 1, branch: 0.25, branch_lr: 0.5}}
    control: labels alone, 3.5 times as long
