"""Masks and boxes from a model's output, at the sizes that `card["sizes"]` has for the original images.

The logged MLflow model and each exported target carry a copy of this file, so it imports nothing from Stillroom.
"""

import errno
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

MOST_BOXES, OVERLAP, LEAST_PROBABILITY = 100, 0.5, 0.05
_MOST_CANDIDATES, _SOFTWARE = 1000, "Stillroom"


def masks(logits: np.ndarray, card: Mapping[str, Any]) -> list[np.ndarray]:
    """For each image, (H, W) numbers of classes. The logits are enlarged a class at a time, to save memory."""
    found = []
    for maps, size in zip(logits, card["sizes"], strict=True):
        best, mask = np.full(size, -np.inf, np.float32), np.zeros(size, np.uint16)
        for number in np.unique(maps.argmax(0)):
            values = np.asarray(Image.fromarray(maps[number]).resize(size[::-1], Image.Resampling.BILINEAR))
            mask[values > best], best = number, np.maximum(best, values)
        found.append(mask)
    return found


def mask_rows(answer: Any, card: Mapping[str, Any], file: Path) -> list[dict[str, Any]]:
    """The mask has the values or the colours that the classes are named by, or else the classes' numbers."""
    classes, path = card["classes"], file.with_name(f"{file.name}.png")
    if all(name.isdecimal() and int(name) < 1 << 16 for name in classes):
        answer = np.array([*map(int, classes)], np.uint16)[answer]
    image = Image.fromarray(answer.astype(np.uint8) if answer.max() < 256 else answer)
    if all(re.fullmatch("#[0-9a-f]{6}", name) for name in classes):
        image.putpalette(bytes.fromhex("".join(name[1:] for name in classes)))
    if path.exists() and not _is_prediction(path):
        why = "it exists, and is no mask that was predicted. Choose another folder with --out"
        raise FileExistsError(errno.EEXIST, why, str(path))
    mark, scratch = PngInfo(), path.with_name(f".partial-{path.name}")
    mark.add_text("Software", _SOFTWARE)
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(scratch, "PNG", pnginfo=mark)
    scratch.replace(path)
    return [{"mask": str(path)}]


def _is_prediction(path: Path) -> bool:
    """The true masks are often in a folder of the same name, and must not be written over."""
    with path.open("rb") as file:
        return f"tEXtSoftware\0{_SOFTWARE}".encode() in file.read(2048)


def suppressed(output: np.ndarray, threshold: float = LEAST_PROBABILITY) -> np.ndarray:
    """One image's boxes as rows of class, four corners and probability, the likeliest first.

    A box goes if a likelier one of its class overlaps it by more than `OVERLAP`, as intersection over union.
    """
    anchors, classes = np.nonzero(output[:, 4:] >= threshold)
    rows = np.column_stack([classes, output[anchors, :4], output[anchors, 4 + classes]])
    rows, kept = rows[np.argsort(-rows[:, 5], kind="stable")[:_MOST_CANDIDATES]], list[np.ndarray]()
    while len(rows) and len(kept) < MOST_BOXES:
        best, rows = rows[0], rows[1:]
        kept.append(best)
        shared = (np.minimum(rows[:, 3:5], best[3:5]) - np.maximum(rows[:, 1:3], best[1:3])).clip(0).prod(1)
        union = (rows[:, 3:5] - rows[:, 1:3]).prod(1) + (best[3:5] - best[1:3]).prod() - shared
        rows = rows[(rows[:, 0] != best[0]) | (shared <= OVERLAP * union)]
    return np.array(kept, np.float32).reshape(-1, 6)


def boxes(logits: np.ndarray, card: Mapping[str, Any]) -> list[list[dict[str, Any]]]:
    """For each image, its boxes with their corners in pixels."""
    return [
        [
            {"class": card["classes"][int(row[0])], "probability": round(float(row[5]), 4)}
            | {
                name: round(float(share) * side, 1)
                for name, share, side in zip(("left", "top", "right", "bottom"), row[1:5], size[::-1] * 2, strict=True)
            }
            for row in suppressed(output, card["decision"]["threshold"])
        ]
        for output, size in zip(logits, card["sizes"], strict=True)
    ]


def box_rows(answer: Any, card: Mapping[str, Any], file: Path) -> list[dict[str, Any]]:
    return answer
