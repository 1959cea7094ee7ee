"""For each stage, the cached steps, the files and the MLflow records. `core/pipeline.py` says what runs when."""
