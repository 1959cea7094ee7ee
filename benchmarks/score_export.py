"""An exported file's top-1 on class folders, with only Pillow, NumPy and ONNX Runtime.

python benchmarks/score_export.py EXPORT model.int8.onnx TEST_FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime
from PIL import Image, ImageOps


def top1(export: Path, name: str, folder: Path) -> float:
    card = json.loads((export / "model.json").read_bytes())
    session = onnxruntime.InferenceSession(export / name, providers=["CPUExecutionProvider"])
    hits = []
    for path in sorted(folder.glob("*/*")):
        with Image.open(path) as image:
            pixels = np.asarray(ImageOps.fit(image.convert("RGB"), card["size"][::-1], Image.Resampling.BILINEAR))
        images = ((pixels / 255 - card["mean"]) / card["std"]).transpose(2, 0, 1)[None].astype(np.float32)
        hits.append(card["classes"][session.run(None, {"images": images})[0].argmax()] == path.parent.name)
    return 100 * sum(hits) / len(hits)


if __name__ == "__main__":
    print(f"{top1(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3])):.2f}")
