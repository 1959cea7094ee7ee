"""The `data` section of the params file, which readers and tasks are given."""

from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    FiniteFloat,
    NonNegativeInt,
    PositiveInt,
    model_validator,
)

from stillroom.core.contracts.augment_settings import Augmentation, AugmentSettings
from stillroom.core.contracts.fields import Location, Mean, Name, Size, Std, listed
from stillroom.core.contracts.options import Options


class DataSettings(Options):
    source: str = "mnist5k"
    """A registered name, or the path of a folder or zip of images, an annotation file, Parquet files or an NPZ file."""
    format: str = "auto"
    """Which reader to use where several fit, such as `folders`, `table`, `coco`, `yolo` or `voc`."""
    task: str = "auto"
    """`classification`, `multi-label`, `segmentation`, `detection` or a plugin's. `auto` finds it from the labels."""
    root: Location | None = None
    """Where a named data set's files are, or are downloaded to. Default: `~/.cache/stillroom`."""
    unlabeled: Location | None = None
    """More training images, in any of the path formats. Their labels, if any, are ignored."""
    labels: Location | None = None
    """A table of images and labels, which win over the source's. The project's `reviewed.csv` is read without this."""
    labeled_per_class: NonNegativeInt | None = None
    """For experiments: keep so many training labels of each class, drawn by `seed`. Hides validation's labels too."""
    labeled_images: NonNegativeInt | None = None
    """Likewise, so many in all, for any task."""
    per_class: PositiveInt | None = None
    """Keep the first N training images of each class."""
    validation: float = Field(default=0.1, gt=0, le=0.5)
    """Share of the training images held out when the source has no validation split."""
    test: float = Field(default=0.2, gt=0, lt=0.5)
    """Share held out when the source has no test split."""
    split_seed: int = Field(default=0, ge=0)
    """Seed of the splits that are made. Another seed, or other shares, draws them all anew."""
    size: Size | None = None
    """Stored size, one number or [height, width]. Default: the images' usual size, reduced if it is large."""
    channels: Literal[1, 3] | None = None
    """Stored channels. Default: 1 if the images are all grey, else 3."""
    pixel_range: tuple[FiniteFloat, FiniteFloat] | None = None
    """The values of 16-bit or float pixels that become black and white. Default: measured, if they need it."""
    classes: list[Name] | None = None
    """Class names in the order of the teacher's outputs. Default: the source's own order, else sorted."""
    descriptions: dict[Name, Annotated[list[Name], BeforeValidator(listed), Field(min_length=1)]] = {}
    """For a class whose name says little, a text or a list of texts that say what it looks like."""
    ignore_index: Annotated[list[Name] | None, BeforeValidator(lambda x: x if x is None else listed(x))] = None
    """In masks, the values, `#rrggbb` colours or class names that count for nothing. Default: 255 and `void`."""
    unannotated: Literal["auto", "unlabeled", "empty"] = "auto"
    """Whether an image without boxes or outlines is unlabelled or shows no object. Default: unlabelled if it has no
    file of annotations, and empty if it has one."""
    image_column: str | None = None
    """The column, or the key in a `Dataset`'s items, with the images. Default: found by name and type."""
    label_column: str | None = None
    """The column or key with the labels. Default: found by name and type."""
    label_delimiter: str | None = Field(default=None, min_length=1)
    """What parts several classes in one cell, such as `|` or a space. Default: found where the labels show it."""
    encoding: str | None = None
    """The code page of a label table that is not Unicode, such as `cp1251`. Default: Windows-1252, if that fits."""
    workers: NonNegativeInt | Literal["auto"] = "auto"
    """Processes that read a torch `Dataset`. `auto` starts some for a slow one, on Linux."""
    skip_bad: bool = False
    """Skip unreadable images and empty classes, and count them in the report, instead of stopping."""
    mean: Mean | None = None
    """Channel means on a 0..1 scale, for networks that name none. Default: measured on the training split."""
    std: Std | None = None
    """Channel deviations, likewise."""
    augment: Augmentation = AugmentSettings(crop=0.125)
    """A list of names, such as `[crop, flip]`, or a mapping from names to strengths. Default: `crop`, or what
    the `auto` search chooses."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.labeled_per_class is not None and self.labeled_images is not None:
            raise ValueError("set labeled_per_class or labeled_images, not both")
        if self.pixel_range and self.pixel_range[0] >= self.pixel_range[1]:
            raise ValueError("pixel_range is [low, high], with low under high")
        return self
