"""The code of the logged MLflow model: raw images in, class names out. It imports nothing from Stillroom."""

import base64
import json
import runpy
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

# MLflow would like a type hint that it can make a schema of, and says so past any filter.
with warnings.catch_warnings(record=True):

    class Student(PythonModel):
        def load_context(self, context: Any) -> None:
            self.card = json.loads(Path(context.artifacts["card"]).read_bytes())
            self.session = onnxruntime.InferenceSession(context.artifacts["onnx"], providers=["CPUExecutionProvider"])
            self.network_input = runpy.run_path(context.artifacts["decode"])["network_input"]

        def predict(self, context: Any, model_input: Any, params: Any = None) -> list[str]:
            """Each image is a file's bytes, those bytes in base64, or (H, W) or (H, W, C) pixels in 0..255."""
            if hasattr(model_input, "iloc"):
                model_input = model_input.iloc[:, 0]
            elif isinstance(model_input, dict):
                model_input = next(iter(model_input.values()))
            batch = np.stack([self.network_input(_raw(image), self.card) for image in model_input])
            return [self.card["classes"][index] for index in self.session.run(None, {"images": batch})[0].argmax(1)]


def _raw(image: Any) -> bytes | np.ndarray:
    """Text is never taken for a path: a request must not read the server's files."""
    if isinstance(image, str):
        return base64.b64decode(image)
    return bytes(image) if isinstance(image, bytes | bytearray) else np.asarray(image).astype(np.uint8)


set_model(Student())
