"""The `export` section of the params file."""

from typing import Literal

from stillroom.core.contracts.options import Options
from stillroom.core.errors import StillroomError


class ExportSettings(Options):
    targets: tuple[str, ...] = ()
    """The runtimes to export to, besides the `model.*` files. Each gets a folder of its name in the export."""
    model: Literal["best", "student", "baseline"] | None = None
    """`best` is the one of the student and the baseline that did better on validation. That is the default under the
    search `auto`, and under `none` if no recipe is named. Otherwise it is `student`."""

    def check_labels(self, labeled_images: int) -> None:
        if self.model == "baseline" and not labeled_images:
            raise StillroomError("export.model: there is no baseline, because no training image has a label.")
