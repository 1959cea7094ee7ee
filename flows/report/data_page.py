"""The page of `stillroom check`: how the source was read, with a few stored images of each class."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Split, open_data
from stillroom.core.files import read_json
from stillroom.flows.report.mistakes import data_url
from stillroom.flows.report.pictures import drawn_examples

_EXAMPLES, _PICTURED_CLASSES, _SEARCHED, _PLAIN_SIDE, _DRAWN_SIDE = 4, 100, 20_000, 96, 240


def data_page(store: Path, task: Task) -> str:
    data, summary = open_data(store), read_json(store / "summary.json")
    train, classes = data.train, data.classes
    examples: dict[int, list[int]] = {number: [] for number in range(min(len(classes), _PICTURED_CLASSES))}
    for row in np.random.default_rng(0).permutation(train.labeled)[:_SEARCHED].tolist():
        for number in np.flatnonzero(task.labels.counts(train.labels[row : row + 1], len(classes))).tolist():
            if number in examples and len(examples[number]) < _EXAMPLES:
                examples[number].append(row)
    groups = [{"name": classes[n], **_pictures(train, rows, task, classes)} for n, rows in examples.items() if rows]
    unlabeled = np.unique(np.linspace(train.labeled, len(train) - 1, 2 * _EXAMPLES).astype(int)[: summary["unlabeled"]])
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(Path(__file__).with_name("data_page.html.jinja").read_text("utf-8")).render(
        summary=summary,
        classes=classes,
        groups=groups,
        is_cut=len(classes) > _PICTURED_CLASSES,
        unlabeled=[data_url(pixels, _PLAIN_SIDE) for pixels in train.images[unlabeled]],
    )


def _pictures(train: Split, rows: list[int], task: Task, classes: tuple[str, ...]) -> dict[str, Any]:
    chosen = Split(train.images[np.array(rows)], train.labels[rows])
    if task.answers.can_draw:
        pictures, legend = drawn_examples(task, chosen, {}, classes)
        return {"images": [data_url(each["truth"], _DRAWN_SIDE) for each in pictures], "legend": legend}
    return {"images": [data_url(pixels, _PLAIN_SIDE) for pixels in chosen.images[np.arange(len(rows))]], "legend": {}}
