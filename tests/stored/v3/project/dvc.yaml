# `stillroom check` adds the files that params.yaml names to `deps`. Run it after naming another.
stages:
  data:
    cmd: stillroom stage data
    params: [seed, data, plugins]
    outs: [artifacts/data]
    deps:
      - remote://stillroom-parent/photos
    meta:
      from_params:
        - remote://stillroom-parent/photos
  teacher:
    cmd: stillroom stage teacher
    params: [seed, data, teacher, train, runtime, plugins]
    deps:
      - artifacts/data/train
    outs: [artifacts/teacher]
  baseline:
    cmd: stillroom stage baseline
    params: [seed, data, student, train, runtime, plugins]
    deps:
      - artifacts/data/train
    outs: [artifacts/baseline]
  search:
    cmd: stillroom stage search
    params: [seed, data, teacher, student, recipe, search, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - artifacts/teacher/models
    outs: [artifacts/search]
  distill:
    cmd: stillroom stage distill
    params: [seed, data, teacher, student, search, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - artifacts/teacher/models
      - artifacts/search/recipe.yaml
      - artifacts/search/start
    outs: [artifacts/student]
  evaluate:
    cmd: stillroom stage evaluate
    params:
      - params.yaml:  # every key, also those that are added later
    deps:
      - artifacts/data
      - artifacts/teacher
      - artifacts/baseline
      - artifacts/search
      - artifacts/student
    outs: [artifacts/export, artifacts/evaluation/report.html, artifacts/evaluation/classes.csv]
    metrics: [artifacts/evaluation/metrics.json]
plots:
  - validation loss:
      x: epoch
      y:
        artifacts/baseline/curve.csv: val_loss
        artifacts/student/curve.csv: val_loss
  - training loss:
      x: epoch
      y:
        artifacts/baseline/curve.csv: train_loss
        artifacts/student/curve.csv: train_loss
