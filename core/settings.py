"""The schema of `params.yaml`. Each field's docstring is its entry in the manual."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    Tag,
    ValidationInfo,
    model_validator,
)

from stillroom.core.options import Options, validate


def locate(text: str | Path, base: Path) -> Path:
    """A path as written in a params file in the folder `base`, perhaps on Windows."""
    path = base / Path(text).expanduser()
    return (path if path.exists() else base / str(text).replace("\\", "/")).resolve()


def _located(path: Path, info: ValidationInfo) -> Path:
    return locate(path, (info.context or {}).get("base", Path.cwd()))


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _square(value: Any) -> Any:
    return (value, value) if isinstance(value, int) else value


def _augmentations(value: Any) -> Any:
    """Accept a list of names, each perhaps with its strength, as well as a mapping."""
    if isinstance(value, Mapping | Options):
        return value
    chosen: dict[Any, Any] = {}
    for item in _listed([] if value is None else value):
        chosen |= item if isinstance(item, Mapping) else {str(item): _USUAL_STRENGTH.get(str(item), 0)}
    return chosen


def _switch(value: Any) -> Any:
    return {True: "on", False: "off"}[value] if isinstance(value, bool) else value


Location = Annotated[Path, AfterValidator(_located)]
Side = Annotated[int, Field(ge=1, le=4096)]
Size = Annotated[tuple[Side, Side], BeforeValidator(_square)]
Mean = Annotated[tuple[float, ...], BeforeValidator(_listed)]
Std = Annotated[tuple[PositiveFloat, ...], BeforeValidator(_listed)]
Share = Annotated[float, Field(ge=0, le=1)]
Keywords = Annotated[dict[str, Any], BeforeValidator(lambda value: value or {})]
Name = Annotated[str, BeforeValidator(str)]
Switch = Annotated[Literal["auto", "on", "off"], BeforeValidator(_switch)]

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


class TrainSettings(Options):
    epochs: float = Field(default=30, gt=0, le=100_000)
    """Passes over the training images. It may be fractional."""
    batch_size: int = Field(default=128, ge=2)
    """Images a step. Each epoch leaves out the few shuffled images that do not fill a batch."""
    optimizer: Literal["sgd", "adam", "adamw"] = "adamw"
    """The student's optimizer."""
    lr: PositiveFloat | None = None
    """Peak learning rate. Default: 0.05 for SGD, 0.001 for Adam, 0.003 for AdamW."""
    momentum: float = Field(default=0.9, ge=0, lt=1)
    """SGD's momentum, or Adam's first beta."""
    nesterov: bool = False
    """Nesterov momentum, for SGD."""
    weight_decay: NonNegativeFloat | None = None
    """Default: 5e-4 for SGD, 0 for Adam, 0.01 for AdamW."""
    schedule: Literal["cosine", "linear", "step", "constant"] = "cosine"
    """How the rate falls after the warm-up."""
    warmup: float = Field(default=0.1, ge=0, lt=1)
    """Share of the run over which the rate rises from zero."""
    milestones: tuple[Share, ...] = (0.625, 0.75, 0.875)
    """Shares of the run at which the `step` schedule cuts the rate."""
    gamma: PositiveFloat = 0.1
    """The factor of each cut."""
    clip: PositiveFloat | None = None
    """Largest gradient norm of each student with its adapters."""
    keep: Literal["best", "last"] = "best"
    """Which epoch to keep: the best on validation, or the last."""

    def updated(self, changes: Mapping[str, Any], where: str = "train") -> "TrainSettings":
        """These settings with `changes`. A change of optimizer drops the other one's rate and decay."""
        values = self.model_dump()
        if changes.get("optimizer", self.optimizer) != self.optimizer:
            values |= {"lr": None, "weight_decay": None}
        return validate(TrainSettings, values | dict(changes), where)


class TapSettings(Options):
    maps: list[Name] | None = None
    """Layers whose outputs are the stage maps, shallow to deep. Default: found; see `stillroom layers`."""
    classifier: Name | None = None
    """The last layer. Its input is the embedding. Default: found."""


class ModelSettings(Options):
    model: str = "convnet"
    """A registered name, `torchvision:NAME`, `timm:NAME` or `package.module:factory`."""
    options: Keywords = Field(default_factory=dict)
    """Keyword arguments of the model, such as `width`."""
    weights: Location | None = None
    """A checkpoint or safetensors file, or the export folder of an earlier run."""
    pretrained: bool = False
    """Start from the published weights of a torchvision or timm model."""
    size: Size | None = None
    """This network's input size. Default: the stored size, unless the model needs another."""
    mean: Mean | None = None
    """This network's channel means. Default: those of its published weights, else `data.mean`."""
    std: Std | None = None
    """Its channel deviations, likewise."""
    taps: TapSettings = TapSettings()
    """Where to read its inner layers."""


class TeacherSettings(ModelSettings):
    model: str = "convnet-large"
    """As `student.model`."""
    finetune: bool = False
    """Train the loaded weights on your classes, with a new classifier if the counts differ."""
    train: Keywords = Field(default_factory=dict)
    """Changes to `train` for a teacher that is trained or fine-tuned."""
    weight: NonNegativeFloat = 1
    """This teacher's share among several."""

    @model_validator(mode="after")
    def _has_weights_to_tune(self) -> "TeacherSettings":
        if self.finetune and not (self.weights or self.pretrained):
            raise ValueError("`finetune` needs `weights` or `pretrained: true` to start from.")
        return self

    @property
    def is_trained_here(self) -> bool:
        return self.finetune or not (self.weights or self.pretrained)


class SearchSettings(Options):
    strategy: str = "auto"
    """A registered search strategy. `none` trains `recipe` as it is."""
    budget: float = Field(default=2, gt=0, le=10_000)
    """Images that all trials together may train on, as a multiple of the final training's."""
    options: Keywords = Field(default_factory=dict)
    """The strategy's own options."""


class RuntimeSettings(Options):
    device: str = "auto"
    """`cpu`, `cuda`, `cuda:1`, `mps`, or `auto` for the best one present."""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """`auto` is bf16 where the hardware computes it natively. Losses are always fp32."""
    compile: Switch = "auto"
    """Use `torch.compile` for the students. `auto` measures both ways when a run is long enough to gain."""
    teacher_cache: Switch = "auto"
    """Store teacher outputs for reuse. `auto` does so when they fit in `cache_gb`; `on` fails if not."""
    teacher_int8: Switch = "auto"
    """Run a CPU teacher in int8 for recipes that read none of its maps. `auto` does so where that is faster."""
    cache_gb: PositiveFloat = 12
    """Disk space for stored teacher outputs."""
    views: PositiveInt | None = None
    """Repeat each image's augmented views after this many epochs: less teacher time, some lost accuracy."""
    scheduler: str | None = None
    """Address of a Dask scheduler that runs search trials and `compare` runs."""


Teachers = Annotated[
    Annotated[TeacherSettings, Tag("<one>")] | Annotated[list[TeacherSettings], Tag("<several>")],
    Discriminator(lambda value: "<several>" if isinstance(value, list) else "<one>"),
]


class Settings(Options):
    version: Literal[1] = 1
    """The format of this file."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seed of initial weights, batch order, augmentation and search."""
    data: DataSettings = DataSettings()
    teacher: Teachers | None = TeacherSettings()
    """One teacher, a list of weighted teachers, or `null`."""
    student: ModelSettings = ModelSettings()
    recipe: Any = None
    """A name, a file or an inline mapping. Default: `hinton`, or `label-smoothing` without a teacher."""
    search: SearchSettings = SearchSettings()
    train: TrainSettings = TrainSettings()
    runtime: RuntimeSettings = RuntimeSettings()
    plugins: list[Location] = Field(default_factory=list)
    """Local `.py` files to load as plugins."""

    @property
    def teachers(self) -> list[TeacherSettings]:
        """The teachers that count."""
        return [teacher for teacher in _listed(self.teacher or []) if teacher.weight > 0]
