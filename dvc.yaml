# The pipeline that `stillroom init` writes, with the source code that each stage runs added to its `deps`.
# Stillroom adds the files that params.yaml names to `deps`. `persist` keeps DVC from deleting your files in an output.
stages:
  data:
    cmd: stillroom stage data
    params: [seed, data, plugins]
    deps:
      - core
      - flows
      - plugins/datasets
      - plugins/tasks
      - stillroom/plugin.py
    outs:
      - artifacts/data: {persist: true}
      - artifacts/downloads.json: {persist: true}
  plan:
    cmd: stillroom stage plan
    params:
      - params.yaml:  # every key, also those that are added later
    deps:
      - artifacts/data
      - artifacts/downloads.json
      - core
      - flows
      - plugins
      - stillroom/plugin.py
    outs:
      - artifacts/plan: {persist: true}
  teacher:
    cmd: stillroom stage teacher
    params: [seed, data, teacher, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - artifacts/plan/stages/teacher.json
      - core
      - flows
      - plugins/knowledge/cross_entropy.py
      - plugins/models
      - plugins/recipes/alone.yaml
      - plugins/tasks
      - stillroom/plugin.py
    outs:
      - artifacts/teacher: {persist: true}
  baseline:
    cmd: stillroom stage baseline
    params: [seed, data, student, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - artifacts/plan/stages/baseline.json
      - core
      - flows
      - plugins/knowledge/cross_entropy.py
      - plugins/models
      - plugins/recipes/alone.yaml
      - plugins/tasks
      - stillroom/plugin.py
    outs:
      - artifacts/baseline: {persist: true}
  search:
    cmd: stillroom stage search
    params: [seed, data, teacher, student, recipe, search, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - artifacts/plan/stages/search.json
      - artifacts/teacher/models
      - core
      - flows
      - plugins
      - stillroom/plugin.py
    outs:
      - artifacts/search: {persist: true}
  distill:
    cmd: stillroom stage distill
    params: [seed, data, teacher, student, search, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - artifacts/plan/stages/distill.json
      - artifacts/teacher/models
      - artifacts/search/recipe.yaml
      - artifacts/search/start
      - core
      - flows
      - plugins
      - stillroom/plugin.py
    outs:
      - artifacts/student: {persist: true}
  evaluate:
    cmd: stillroom stage evaluate
    params:
      - params.yaml:  # every key, also those that are added later
    deps:
      - artifacts/data
      - artifacts/plan
      - artifacts/teacher
      - artifacts/baseline
      - artifacts/search
      - artifacts/student
      - core
      - flows
      - plugins
      - stillroom/plugin.py
    outs:
      - artifacts/export: {persist: true}
      - artifacts/evaluation/report.html: {persist: true}
      - artifacts/evaluation/classes.csv: {persist: true}
      - artifacts/evaluation/.stillroom-files.json: {persist: true}
    metrics:
      - artifacts/evaluation/metrics.json: {persist: true}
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
