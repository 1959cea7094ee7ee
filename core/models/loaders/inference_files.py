"""A teacher that is a program: from its file to a network, and into a saved network's folder."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from stillroom.core.config.model_settings import ModelSettings, TapSettings
from stillroom.core.errors import StillroomError
from stillroom.core.files import atomic, digest, file_digest
from stillroom.core.models.inputs import IMAGENET, USUAL_SIDES, DataSpec, InputSpec, per_channel
from stillroom.core.models.loaders.engines import Engine, onnx_files, open_engine
from stillroom.core.models.loaders.formats import format_of
from stillroom.core.models.loaders.inference_model import InferenceModel
from stillroom.core.models.loaders.metadata import Metadata, metadata_beside
from stillroom.core.models.network import Network

PROGRAM = "program"
"""Stands for the architecture of such a teacher in `model.json`."""


def program_files(path: Path) -> list[Path]:
    return onnx_files(path) if format_of(path) == "onnx" else [path]


def open_inference_file(path: Path, settings: ModelSettings, data_spec: DataSpec, where: str) -> Network:
    try:
        files = program_files(path)
        identity = digest([file_digest(file) for file in files])
    except Exception as error:  # protobuf has errors of its own.
        raise StillroomError(f"{where}.weights: {path} is damaged or lacks a part: {error}") from None
    opener = partial(open_engine, path, format_of(path))
    return inference_network(opener, identity, metadata_beside(path), settings, data_spec, where, files)


def inference_network(
    opener: Callable[[torch.device], Engine],
    identity: str,
    metadata: Metadata,
    settings: ModelSettings,
    data_spec: DataSpec,
    where: str,
    files: Sequence[Path] = (),
) -> Network:
    """`told` is what came with the program. The settings win over it, and it wins over a guess."""
    size = settings.size or metadata.size
    sizes = [size] if size else [data_spec.size, *((side, side) for side in USUAL_SIDES)]
    try:
        program = InferenceModel(
            opener, identity, sizes, len(metadata.mean or data_spec.mean), len(metadata.names) or data_spec.classes
        )
    except Exception as error:  # A damaged file fails in as many ways as there are places to damage it.
        raise StillroomError(f"{where}: {settings.weights or 'it'} cannot be run: {str(error).strip():.400}") from None
    feed, engine = program.feed, program.engine
    if settings.size and settings.size != feed.size:
        raise StillroomError(f"{where}.size: the file takes only {feed.size[0]}x{feed.size[1]}. Leave the size out.")
    takes_bytes = not engine.dtype.is_floating_point
    usual = IMAGENET if feed.channels == 3 else ((0.0,), (1.0,))
    mean, std = (
        ((0.0,), (1 / 255,)) if takes_bytes else usual if data_spec.is_measured else (data_spec.mean, data_spec.std)
    )
    spec = InputSpec(
        feed.size,
        per_channel(settings.mean or metadata.mean or mean, feed.channels, f"{where}.mean"),
        per_channel(settings.std or metadata.std or std, feed.channels, f"{where}.std"),
    )
    program.files, program.is_bgr = files, metadata.is_bgr
    network = Network(program, spec, TapSettings(), where, program.expected_classes)
    network.is_pretrained, network.names = True, metadata.names or engine.names
    if not size and network.with_size((2 * feed.size[0], 2 * feed.size[1])):
        network.guessed += ("size",)
    if not (settings.mean or settings.std or metadata.mean or takes_bytes):
        network.guessed += ("normalisation",)
    form = ", channels last" * feed.is_nhwc + f", {feed.batch} at a time" * bool(feed.batch)
    network.notes += (
        f"{where}: it is a program that takes {feed.size[0]}x{feed.size[1]}{form}. It teaches by logits.",
    )
    return network.eval()


def save_inference_model(program: InferenceModel, folder: Path) -> dict[str, Any]:
    """Copy its files, and return what `load_inference_model` needs."""
    main = program.files[0]
    with atomic(folder / PROGRAM) as scratch:
        for file in program.files:
            (target := scratch / file.relative_to(main.parent)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
    return {"file": main.name, "classes": program.expected_classes, "order": program.order, "is_bgr": program.is_bgr}


def load_inference_model(
    folder: Path, record: dict[str, Any], settings: ModelSettings, data_spec: DataSpec, where: str
) -> Network:
    path = folder / PROGRAM / Path(record["file"]).name
    network = open_inference_file(path, settings, replace(data_spec, classes=record["classes"]), where)
    assert network.program is not None
    network.program.is_bgr, network.notes = record["is_bgr"], ()
    if record["order"]:
        network.keep_classes(record["order"])
    return network
