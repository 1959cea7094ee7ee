"""The `data` section of the params file, which readers and tasks are given."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveInt,
)

from stillroom.core.contracts.fields import Location, Mean, Name, Share, Size, Std, listed
from stillroom.core.contracts.options import Options


def _augmentations(value: Any) -> Any:
    """Accept a list of names, each perhaps with its strength, as well as a mapping."""
    if isinstance(value, Mapping | Options):
        return value
    chosen: dict[Any, Any] = {}
    for item in listed([] if value is None else value):
        chosen |= item if isinstance(item, Mapping) else {str(item): _USUAL_STRENGTH.get(str(item), 0)}
    return chosen


_USUAL_STRENGTH = {
    "crop": 0.125,
    "flip": 0.5,
    "resized_crop": 0.65,
    "rotation": 10,
    "grayscale": 0.1,
    "autocontrast": 0.5,
    "mixup": 1.0,
    "cutmix": 1.0,
}


class AugmentSettings(Options):
    crop: Share = 0
    """Largest shift, as a share of each side, with black padding. 0.125 when only named: 4 pixels of 32."""
    flip: Share = 0
    """Chance of a left-right flip. 0.5 when only named."""
    resized_crop: float = Field(default=0, ge=0, lt=1)
    """Largest share of the area that a random resized crop cuts away. 0.65 when only named."""
    rotation: float = Field(default=0, ge=0, le=180)
    """Largest turn in degrees. 10 when only named."""
    grayscale: Share = 0
    """Chance of removing colour. 0.1 when only named."""
    autocontrast: Share = 0
    """Chance of stretching each channel to the full range. 0.5 when only named."""
    mixup: NonNegativeFloat = 0
    """Alpha of the Beta distribution that blends two images. 1 when only named."""
    cutmix: NonNegativeFloat = 0
    """Alpha of the Beta distribution that sizes a pasted box. 1 when only named."""


class DataSettings(Options):
    source: str = "mnist5k"
    """A registered name, or the path of class folders, a label CSV, Parquet files or an NPZ file."""
    root: Location | None = None
    """Where a named data set's files are, or are downloaded to. Default: `~/.cache/stillroom`."""
    unlabeled: Location | None = None
    """More training images, in any of the path formats. Their labels, if any, are ignored."""
    per_class: PositiveInt | None = None
    """Keep the first N training images of each class."""
    validation: float = Field(default=0.1, gt=0, le=0.5)
    """Share of the training images held out when the source has no validation split."""
    test: float = Field(default=0.2, gt=0, lt=0.5)
    """Share held out when the source has no test split."""
    split_seed: int = Field(default=0, ge=0)
    """Seed of the splits that are made."""
    size: Size | None = None
    """Stored size, one number or [height, width]. Default: the images' usual size, reduced if it is large."""
    channels: Literal[1, 3] | None = None
    """Stored channels. Default: 1 if the images are all grey, else 3."""
    classes: list[Name] | None = None
    """Class names in the order of the teacher's outputs. Default: the source's own order, else sorted."""
    image_column: str | None = None
    """The CSV or Parquet column with the images. Default: found by name and type."""
    label_column: str | None = None
    """The CSV or Parquet column with the labels. Default: found by name and type."""
    skip_bad: bool = False
    """Skip unreadable images and empty classes, and count them in the report, instead of stopping."""
    mean: Mean | None = None
    """Channel means on a 0..1 scale, for networks that name none. Default: measured on the training split."""
    std: Std | None = None
    """Channel deviations, likewise."""
    augment: Annotated[AugmentSettings, BeforeValidator(_augmentations)] = AugmentSettings(crop=0.125)
    """A list of names, such as `[crop, flip]`, or a mapping from names to strengths."""
