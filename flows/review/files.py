"""Writes the folder `review` from the outputs of the `data` and `teacher` stages."""

import logging
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path

from stillroom.core.errors import StillroomError
from stillroom.core.experiment.review import Advice, advise
from stillroom.core.files import csv_text, write_text
from stillroom.core.teacher.stored import OUTPUTS_FILE, StoredOutputs, StoredTeacher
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
    if not project.sources.task.can_fit_head:
        raise StillroomError(f"review is for classes of whole images, and the task is {project.sources.task_name}.")


def write_review(project: Project) -> str:
    """Returns what to tell the user."""
    experiment, file = project.taught, project.artifact("teacher/models/0") / OUTPUTS_FILE
    data, task, classes = experiment.data, experiment.setup.task, experiment.students.classes
    stored = StoredOutputs.load(file) if file.exists() else None
    teacher, out_of_fold = (StoredTeacher(stored), stored.out_of_fold) if stored else (experiment.teachers[0], None)
    if out_of_fold is None and data.train.labeled:
        log.warning("A teacher that learnt these labels may agree with wrong ones. `teacher.model: auto` does not.")
    to_label, suspects = advise(data, task, teacher, classes, out_of_fold)
    paths = {split: image_paths(project, split) for split in ("train", "validation")}
    shown = suspects[:_SUSPECTS_ON_THE_PAGE]
    shown = shown + to_label[: _ON_THE_PAGE - len(shown)]
    pictures = {split: _thumbnails(project, split, {x.row for x in shown if x.split == split}) for split in paths}
    items = [Item(paths[x.split][x.row], pictures[x.split][x.row], x.answer, x.choices, x.given) for x in shown]
    with tempfile.TemporaryDirectory(dir=project.state) as scratch:
        folder = Path(scratch, "review")
        write_text(folder / "to_label.csv", _table(to_label, paths, ("path", "label")))
        write_text(folder / "suspects.csv", _table(suspects, paths, ("path", "label", "given")))
        write_text(folder / "review.html", render(items, classes, not task.has_one_class, project.sources.corrections))
        publish(folder, project.out / "review", project.state)
    return (
        f"{len(to_label):,} images to label and {len(suspects):,} labels that look wrong are listed in "
        f"{project.out / 'review'}.\nOpen review.html there, save reviewed.csv beside params.yaml, and set "
        "data.labels to it."
    )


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
