"""The schema of `params.yaml`. Each field's docstring is its entry in the manual."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    Tag,
)

from stillroom.core.config.data_settings import DataSettings
from stillroom.core.config.export_settings import ExportSettings
from stillroom.core.config.model_settings import ModelSettings, TeacherSettings
from stillroom.core.config.student_settings import StudentSettings
from stillroom.core.contracts.fields import Keywords, Location, Share, listed
from stillroom.core.contracts.options import Options, validate


def _switch(value: Any) -> Any:
    return {True: "on", False: "off"}[value] if isinstance(value, bool) else value


Switch = Annotated[Literal["auto", "on", "off"], BeforeValidator(_switch)]


class TrainSettings(Options):
    epochs: float = Field(default=30, gt=0, le=100_000)
    """Passes over the training images. It may be fractional."""
    max_epochs: float | None = Field(default=None, gt=0)
    """Under `runtime.minutes`, a training goes on until its time is up, for at most this many epochs. Default: 100, or
    300 for a network without weights. A training whose `epochs` you state takes exactly those."""
    batch_size: int | None = Field(default=None, ge=2)
    """Images a step. Default: 8 to 128, by the number of images; 128 with a stated `lr`. Each epoch leaves out the
    few shuffled images that do not fill a batch."""
    optimizer: Literal["muon", "sgd", "adam", "adamw"] | None = None
    """Default: `muon`, or `adamw` if `lr` or `weight_decay` is stated."""
    lr: PositiveFloat | None = None
    """Peak learning rate. Default: 0.08 for Muon, 0.05 for SGD, 0.001 for Adam, 0.003 for AdamW; less for a network
    that starts with weights."""
    lr_scale: PositiveFloat | None = None
    """Multiplies the default `lr` of a pretrained network. Default: 1, 0.15 for a detector, or for a classifier what
    [short trials](foundation.md#the-students-start) choose."""
    momentum: float = Field(default=0.9, ge=0, lt=1)
    """The momentum of Muon or SGD, or Adam's first beta."""
    nesterov: bool = False
    """Nesterov momentum, for SGD."""
    weight_decay: NonNegativeFloat | None = None
    """Default: 0.03 for Muon, 5e-4 for SGD, 0 for Adam, 0.01 for AdamW."""
    schedule: Literal["cosine", "linear", "step", "constant"] | None = None
    """How the rate falls after the warm-up. Default: `linear` under Muon, else `cosine`."""
    warmup: float = Field(default=0.1, ge=0, lt=1)
    """Share of the run over which the rate rises from zero."""
    milestones: tuple[Share, ...] = (0.625, 0.75, 0.875)
    """Shares of the run at which the `step` schedule cuts the rate."""
    gamma: PositiveFloat = 0.1
    """The factor of each cut."""
    clip: PositiveFloat | None = None
    """Largest gradient norm of each student with its adapters."""
    freeze: NonNegativeInt | None = None
    """How many early stages stay as they are, in a network that starts with weights. Default: none, or what the
    plan for `runtime.minutes` chooses."""
    keep_statistics: bool | None = None
    """Whether BatchNorm keeps the statistics that came with a network's weights. Default: no, yes for a detector,
    or for a classifier what the same trials as for `lr_scale` choose."""
    view_scale: float = Field(default=1, ge=0.25, le=1)
    """The side that a classifier trains at, as a share of its input size. Resized crops enlarge what they show, so
    0.8 saves a third of the time and loses nothing on whole images. The plan for `runtime.minutes` may set it."""
    keep: Literal["best", "last"] = "best"
    """Which epoch to keep: the best on validation, or the last."""
    stretch: float | None = Field(default=None, ge=1)
    """[Stretches](own-teacher.md#stretching-the-logits) a taught classifier's logits away from their mean on the
    training images. Default: 1, or what validation chooses if only it has labels and the teacher is live."""

    @property
    def stated_optimizer(self) -> str | None:
        """A rate or a decay on its own is AdamW's."""
        return self.optimizer or ("adamw" if self.lr or self.weight_decay is not None else None)

    def updated(self, changes: Mapping[str, Any], where: str = "train") -> "TrainSettings":
        """These settings with `changes`. A change of optimizer drops the other one's rate and decay."""
        values = self.model_dump(exclude={"max_epochs"} if "epochs" in changes else None)
        if (changes.get("optimizer") or self.stated_optimizer) != self.stated_optimizer:
            values |= {"lr": None, "weight_decay": None}
        return validate(TrainSettings, values | dict(changes), where)


class SearchSettings(Options):
    strategy: str = "auto"
    """A registered search strategy. `none` trains `recipe` as it is."""
    budget: float = Field(default=2, gt=0, le=10_000)
    """Images that all trials together may train on, as a multiple of the final training's."""
    options: Keywords = Field(default_factory=dict)
    """The strategy's own options."""


class RuntimeSettings(Options):
    minutes: float | None = Field(default=None, gt=0, le=100_000)
    """Wall time of the whole run, downloads aside. What you left unset is [planned](minutes.md) to fit it."""
    device: str = "auto"
    """`cpu`, `cuda`, `cuda:1`, `mps`, or `auto` for the best one present."""
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    """`auto` is bf16 where the hardware computes it natively, and fp16 on an older GPU. Losses are always fp32."""
    threads: PositiveInt | None = None
    """CPU threads. Default: torch's number, and fewer while other programs use the cores."""
    compile: Switch = "auto"
    """`on` trains the students under `torch.compile`, which takes a minute to start. `auto` is off."""
    teacher_cache: Switch = "auto"
    """Store teacher outputs for reuse. `auto` stores the epochs that fit in `cache_gb`; `on` fails unless all do. The
    maps of a student's frozen stages are stored too: by trials, or with `on` by every training."""
    teacher_int8: Switch = "auto"
    """On a CPU, run the teacher and a student's frozen stages in int8. `auto` does so where that is faster."""
    cache_gb: PositiveFloat = 12
    """Disk space for stored teacher outputs."""
    views: PositiveInt | None = None
    """Repeat each image's augmented views after this many epochs: less teacher time, some lost accuracy."""
    scheduler: str | None = None
    """Address of a Dask scheduler that runs search trials, `compare` runs and a frozen teacher's pass."""


class TrackingSettings(Options):
    send: Literal["figures", "everything"] = "figures"
    """What an MLflow store outside the project gets. `figures` is figures, settings and models. `everything` adds the
    report with its photographs, the names of files, and paths."""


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
    student: StudentSettings = StudentSettings()
    recipe: Any = None
    """A name, a file or an inline mapping. Default: the task's, which for classification is `standard`, or
    `label-smoothing` without a teacher."""
    search: SearchSettings = SearchSettings()
    train: TrainSettings = TrainSettings()
    runtime: RuntimeSettings = RuntimeSettings()
    export: ExportSettings = ExportSettings()
    tracking: TrackingSettings = TrackingSettings()
    plugins: list[Location] = Field(default_factory=list)
    """Local `.py` files to load as plugins."""

    @property
    def students(self) -> list[ModelSettings]:
        """The students that are named."""
        return self.student.candidates if self.student.is_chosen else [self.student]

    @property
    def teachers(self) -> list[TeacherSettings]:
        """The teachers that count."""
        return [teacher for teacher in listed(self.teacher or []) if teacher.weight > 0]
