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
from stillroom.core.networks.engines import Engine, onnx_files, open_engine
from stillroom.core.networks.formats import format_of
from stillroom.core.networks.inputs import IMAGENET, USUAL_SIDES, Demand, InputSpec, per_channel
from stillroom.core.networks.network import Network
from stillroom.core.networks.program import Program
from stillroom.core.networks.published import Told, told_beside

PROGRAM = "program"
"""Stands for the architecture of such a teacher in `model.json`."""


def program_files(path: Path) -> list[Path]:
    return onnx_files(path) if format_of(path) == "onnx" else [path]


def open_program(path: Path, settings: ModelSettings, demand: Demand, where: str) -> Network:
    try:
        files = program_files(path)
        identity = digest([file_digest(file) for file in files])
    except Exception as error:  # protobuf has errors of its own.
        raise StillroomError(f"{where}.weights: {path} is damaged or lacks a part: {error}") from None
    opener = partial(open_engine, path, format_of(path))
    return program_network(opener, identity, told_beside(path), settings, demand, where, files)


def program_network(
    opener: Callable[[torch.device], Engine],
    identity: str,
    told: Told,
    settings: ModelSettings,
    demand: Demand,
    where: str,
    files: Sequence[Path] = (),
) -> Network:
    """`told` is what came with the program. The settings win over it, and it wins over a guess."""
    size = settings.size or told.size
    sizes = [size] if size else [demand.size, *((side, side) for side in USUAL_SIDES)]
    try:
        program = Program(opener, identity, sizes, len(told.mean or demand.mean), len(told.names) or demand.classes)
    except Exception as error:  # A damaged file fails in as many ways as there are places to damage it.
        raise StillroomError(f"{where}: {settings.weights or 'it'} cannot be run: {str(error).strip():.400}") from None
    feed, engine = program.feed, program.engine
    if settings.size and settings.size != feed.size:
        raise StillroomError(f"{where}.size: the file takes only {feed.size[0]}x{feed.size[1]}. Leave the size out.")
    takes_bytes = not engine.dtype.is_floating_point
    usual = IMAGENET if feed.channels == 3 else ((0.0,), (1.0,))
    mean, std = ((0.0,), (1 / 255,)) if takes_bytes else usual if demand.is_measured else (demand.mean, demand.std)
    spec = InputSpec(
        feed.size,
        per_channel(settings.mean or told.mean or mean, feed.channels, f"{where}.mean"),
        per_channel(settings.std or told.std or std, feed.channels, f"{where}.std"),
    )
    program.files, program.is_bgr = files, told.is_bgr
    network = Network(program, spec, TapSettings(), where, program.expected_classes)
    network.is_pretrained, network.names = True, told.names or engine.names
    if not size and network.with_size((2 * feed.size[0], 2 * feed.size[1])):
        network.guessed += ("size",)
    if not (settings.mean or settings.std or told.mean or takes_bytes):
        network.guessed += ("normalisation",)
    form = ", channels last" * feed.is_nhwc + f", {feed.batch} at a time" * bool(feed.batch)
    network.notes += (
        f"{where}: it is a program that takes {feed.size[0]}x{feed.size[1]}{form}. It teaches by logits.",
    )
    return network.eval()


def save_program(program: Program, folder: Path) -> dict[str, Any]:
    """Copy its files, and return what `load_program` needs."""
    main = program.files[0]
    with atomic(folder / PROGRAM) as scratch:
        for file in program.files:
            (target := scratch / file.relative_to(main.parent)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
    return {"file": main.name, "classes": program.expected_classes, "order": program.order, "is_bgr": program.is_bgr}


def load_program(folder: Path, record: dict[str, Any], settings: ModelSettings, demand: Demand, where: str) -> Network:
    path = folder / PROGRAM / Path(record["file"]).name
    network = open_program(path, settings, replace(demand, classes=record["classes"]), where)
    assert network.program is not None
    network.program.is_bgr, network.notes = record["is_bgr"], ()
    if record["order"]:
        network.keep_classes(record["order"])
    return network
