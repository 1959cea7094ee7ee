"""The built-in tasks."""

from stillroom.plugin import Task, hookimpl
from stillroom.plugins.tasks.classification import Classification
from stillroom.plugins.tasks.dense.detection import Detection
from stillroom.plugins.tasks.dense.segmentation import Segmentation
from stillroom.plugins.tasks.multi_label import MultiLabel


@hookimpl
def stillroom_tasks() -> dict[str, type[Task]]:
    return {
        "classification": Classification,
        "multi-label": MultiLabel,
        "segmentation": Segmentation,
        "detection": Detection,
    }
