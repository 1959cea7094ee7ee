"""Writes the folder `review` from the outputs of the `data` and `teacher` stages."""

import logging
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from stillroom.core.data.decode import upright_size
from stillroom.core.errors import StillroomError
from stillroom.core.experiment.review import Advice, advise
from stillroom.core.files import csv_text, write_text
from stillroom.core.teacher.stored import OUTPUTS_FILE, StoredOutputs, StoredTeacher
from stillroom.core.teacher.teacher import Teacher
from stillroom.flows.caching.outputs import publish
from stillroom.flows.image_names import image_paths
from stillroom.flows.project import Project
from stillroom.flows.review.page import Item, render, thumbnail

log = logging.getLogger(__name__)

_ON_THE_PAGE, _SUSPECTS_ON_THE_PAGE, _DECODED_AT_ONCE = 2000, 1000, 32


def check_reviewable(project: Project) -> None:
    if not project.settings.teachers:
        raise StillroomError(
            "teacher: review goes by a teacher's answers, and there is none. Add: -s teacher.model=auto"
        )
    if not (project.sources.task.can_fit_head or project.sources.task.write_labels):
        raise StillroomError(f"review is for classes, masks and boxes, and the task is {project.sources.task_name}.")


def write_review(project: Project) -> str:
    """Returns what to tell the user."""
    experiment, file = project.taught, project.artifact("teacher/models/0") / OUTPUTS_FILE
    data, task, classes = experiment.data, experiment.setup.task, experiment.students.classes
    stored = StoredOutputs.load(file) if file.exists() else None
    teacher, out_of_fold = (StoredTeacher(stored), stored.out_of_fold) if stored else (experiment.teachers[0], None)
    if out_of_fold is None and data.train.labeled:
        remedy = " `teacher.model: auto` does not." * task.can_fit_head
        log.warning("A teacher that learnt these labels may agree with wrong ones.%s", remedy)
    to_label, suspects = advise(data, task, teacher, classes, out_of_fold)
    paths = {split: image_paths(project, split) for split in ("train", "validation")}
    with tempfile.TemporaryDirectory(dir=project.state) as scratch:
        folder = Path(scratch, "review")
        write_text(folder / "to_label.csv", _table(to_label, paths, ("path", "label")))
        write_text(folder / "suspects.csv", _table(suspects, paths, ("path", "label", "given")))
        if task.write_labels:
            decision = stored.decision if stored else project.teacher_networks[0]().info.decision
            card = {"classes": classes, "decision": {"threshold": 0.5, **decision}}
            name = task.write_labels(folder, _answered(project, teacher, paths["train"], card), card).name
            step = f"The teacher's labels for the unlabelled images are in {name}, for an annotation tool to correct."
        else:
            write_text(folder / "review.html", _page(project, to_label, suspects, paths))
            step = "Open review.html there, save reviewed.csv beside params.yaml, and set data.labels to it."
        publish(folder, project.out / "review", project.state)
    return (
        f"{len(to_label):,} images to label and {len(suspects):,} labels that look wrong are listed in "
        f"{project.out / 'review'}.\n{step}"
    )


def _page(project: Project, to_label: list[Advice], suspects: list[Advice], paths: Mapping[str, Sequence[str]]) -> str:
    shown = suspects[:_SUSPECTS_ON_THE_PAGE]
    shown = shown + to_label[: _ON_THE_PAGE - len(shown)]
    pictures = {split: _thumbnails(project, split, {x.row for x in shown if x.split == split}) for split in paths}
    items = [Item(paths[x.split][x.row], pictures[x.split][x.row], x.answer, x.choices, x.given) for x in shown]
    is_multiple = not project.sources.task.has_one_class
    return render(items, project.taught.students.classes, is_multiple, project.sources.corrections)


def _answered(
    project: Project, teacher: Teacher, paths: Sequence[str], card: Mapping[str, Any]
) -> Iterator[tuple[str, tuple[int, int], Any]]:
    """Each unlabelled training image's path, size and answer."""
    train = project.taught.data.train
    logits, first = teacher.outputs(train, len(train)).logits.cpu().numpy(), train.labeled
    for row, raw in project.sources.originals(project.artifact("data"), "train"):
        if row >= first:
            size = upright_size(raw)
            yield paths[row], size, project.sources.task.answers(logits[row : row + 1], {**card, "sizes": [size]})[0]


def _table(advice: Sequence[Advice], paths: Mapping[str, Sequence[str]], columns: Sequence[str]) -> str:
    rows = [
        {"path": paths[x.split][x.row], "label": "|".join(x.answer), "given": "|".join(x.given or ())} for x in advice
    ]
    return csv_text(rows, columns)


def _thumbnails(project: Project, split: str, rows: set[int]) -> dict[int, str]:
    """From the originals, since the store's copies may be too small to judge by."""
    pending = (item for item in project.sources.originals(project.artifact("data"), split) if item[0] in rows)
    found: dict[int, str] = {}
    reduced = partial(thumbnail, pixel_range=project.untaught.data.pixel_range)
    with ThreadPoolExecutor(4) as pool:
        while batch := dict(islice(pending, _DECODED_AT_ONCE)):
            found |= zip(batch, pool.map(reduced, batch.values()), strict=True)
    return found
