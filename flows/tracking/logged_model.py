"""Logs an export as an MLflow model that needs neither Stillroom nor torch to be served."""

import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mlflow.pyfunc
from mlflow.entities import LoggedModelOutput
from mlflow.models import Model

from stillroom.core.data import decode
from stillroom.core.files import file_digest


def log_student(client: Any, experiment: str, run: str, export: Path) -> None:
    """An export that is logged already is linked to the run instead of being logged again."""
    if not (export / "model.onnx").is_file():
        return
    mark = file_digest(export / "model.safetensors") + file_digest(export / "model.json")
    known = client.search_logged_models([experiment], f"tags.export = '{mark}'")
    model = next((model for model in known if str(model.status) == "READY"), None)
    if model is None:
        model = client.create_logged_model(experiment, "student", run, {"export": mark})
        files = {"onnx": export / "model.onnx", "card": export / "model.json", "decode": decode.__file__}
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True):  # As in model_code.py.
            mlflow.pyfunc.save_model(
                f"{folder}/model",
                python_model=str(Path(__file__).with_name("model_code.py")),
                artifacts={name: str(path) for name, path in files.items()},
                pip_requirements=[f"{name}=={version(name)}" for name in ("mlflow", "numpy", "onnxruntime", "pillow")],
                mlflow_model=Model(run_id=run, model_id=model.model_id, artifact_path=model.artifact_location),
            )
            client.log_model_artifacts(model.model_id, f"{folder}/model")
        client.finalize_logged_model(model.model_id, "READY")
    client.log_outputs(run, [LoggedModelOutput(model.model_id, 0)])
    client.set_tag(run, "stillroom.model_uri", model.model_uri)
