# The pipeline that `stillroom init` writes, with the source code that each stage runs added to its `deps`.
# Stillroom adds the files that params.yaml names to `deps`, at each stage and at `stillroom check`.
stages:
  data:
    cmd: stillroom stage data
    params: [data, plugins]
    deps:
      - core/data
      - core/errors.py
      - core/files.py
      - core/config
      - core/contracts
      - core/registry.py
      - flows/stages/data.py
      - plugins/datasets
    outs: [artifacts/data]
  teacher:
    cmd: stillroom stage teacher
    params: [seed, data, teacher, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - core
      - flows/orchestration/torchrun.py
      - flows/stages/teacher.py
      - flows/stages/training.py
      - plugins/knowledge/cross_entropy.py
      - plugins/models
      - plugins/recipes/alone.yaml
    outs: [artifacts/teacher]
  baseline:
    cmd: stillroom stage baseline
    params: [seed, data, student, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - core
      - flows/orchestration/torchrun.py
      - flows/stages/students.py
      - flows/stages/training.py
      - plugins/knowledge/cross_entropy.py
      - plugins/models
      - plugins/recipes/alone.yaml
    outs: [artifacts/baseline]
  search:
    cmd: stillroom stage search
    params: [seed, data, teacher, student, recipe, search, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - artifacts/teacher/models
      - core
      - flows/orchestration/torchrun.py
      - flows/stages/search.py
      - flows/stages/students.py
      - flows/stages/training.py
      - plugins/aggregators
      - plugins/knowledge
      - plugins/losses.py
      - plugins/models
      - plugins/recipes
      - plugins/search
    outs: [artifacts/search]
  distill:
    cmd: stillroom stage distill
    params: [seed, data, teacher, student, train, runtime, plugins]
    deps:
      - artifacts/data/train
      - artifacts/teacher/models
      - artifacts/search/recipe.yaml
      - artifacts/search/start
      - core
      - flows/orchestration/torchrun.py
      - flows/stages/students.py
      - flows/stages/training.py
      - plugins/aggregators
      - plugins/knowledge
      - plugins/losses.py
      - plugins/models
    outs: [artifacts/student]
  evaluate:
    cmd: stillroom stage evaluate
    params: [teacher, runtime, plugins]
    deps:
      - artifacts/data
      - artifacts/teacher
      - artifacts/baseline
      - artifacts/search
      - artifacts/student
      - core
      - flows/orchestration/torchrun.py
      - flows/report
      - flows/stages
      - plugins/aggregators
      - plugins/knowledge
      - plugins/losses.py
      - plugins/models
    outs: [artifacts/export, artifacts/evaluation/report.html, artifacts/evaluation/classes.csv]
    metrics: [artifacts/evaluation/metrics.json]
plots:
  - validation top-1:
      x: epoch
      y:
        artifacts/baseline/curve.csv: val_top1
        artifacts/student/curve.csv: val_top1
  - training loss:
      x: epoch
      y:
        artifacts/baseline/curve.csv: train_loss
        artifacts/student/curve.csv: train_loss
