"""Time and memory of the teacher's pass, its head and `review`, on grocery and on ten times as many altered copies."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from memory import cost
from PIL import Image
from torchvision.transforms import v2

SIDE, COPIES = 64, (1, 10)
_SETTINGS = ("data.source=photos", "teacher.model=timm/resnet18.a1_in1k", f"teacher.size={SIDE}")
_COMMANDS = {"data": ("stage", "data"), "teacher": ("stage", "teacher"), "review": ("review",)}


def _write_copies(source: Path, folder: Path, copies: int) -> None:
    torch.manual_seed(0)
    altered = v2.Compose([v2.RandomResizedCrop(SIDE, (0.4, 1)), v2.RandomHorizontalFlip()])
    for file in sorted(source.glob("*/*/*")):
        (place := folder / file.parent.relative_to(source)).mkdir(parents=True, exist_ok=True)
        with Image.open(file) as image:
            for number in range(copies if place.parent.name == "train" else 1):
                altered(image).save(place / f"{file.stem}-{number}.jpg")


def growth(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    settings = [word for setting in _SETTINGS for word in ("-s", setting)]
    for copies in COPIES:
        with tempfile.TemporaryDirectory() as folder:
            _write_copies(shared / "data/grocery", photos := Path(folder, "photos"), copies)
            costs = {name: cost(folder, *words, *settings) for name, words in _COMMANDS.items()}
            yield f"{len(list(photos.glob('train/*/*'))):,}", costs
