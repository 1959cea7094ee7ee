"""Recipes: plain data that say who learns from what."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Protocol

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    model_validator,
)

from stillroom.core.contracts.augment_settings import Augmentation
from stillroom.core.contracts.fields import Keywords, Name, Share, Size
from stillroom.core.contracts.knowledge import FROM_TEACHER, KnowledgeSource, Need
from stillroom.core.contracts.options import Options, merge, validate
from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.core.files import dump_yaml

RECIPE_VERSION = 2


class Catalogue(Protocol):
    """Finds a plugin's entry by name, as the registry does."""

    def get(self, kind: str, name: str, where: str) -> Any: ...


class _WithOptions(Options):
    """A recipe's entry for a plugin. Any keys beyond its own fields are that plugin's options."""

    model_config = ConfigDict(extra="allow")

    def options_for(self, plugin: Any, where: str) -> Options:
        own = [key for key in type(self).model_fields if key not in plugin.Options.model_fields]
        for key in self.model_extra or {}:
            if key not in plugin.Options.model_fields:
                hint = did_you_mean(key, [*own, *plugin.Options.model_fields])
                raise StillroomError(f"{where}.{key}: no such setting. {hint}")
        return validate(plugin.Options, self.model_extra, where)


class SourceUse(_WithOptions):
    source: str | None = None
    """The registered source, if the key above is only a label."""
    weight: NonNegativeFloat = 1
    learn_from: Literal["teacher", "peers", "self"] = "teacher"


def _weights_as_uses(sources: Any) -> Any:
    """`hinton: 0.9` is short for `hinton: {weight: 0.9}`."""
    if not isinstance(sources, Mapping):
        return sources
    short = {label: {"weight": use} for label, use in sources.items() if isinstance(use, int | float | str)}
    return {label: short.get(label, use or {}) for label, use in sources.items()}


class CutUse(Options):
    keep: Share
    """About this share of the teacher's cost is kept. 0 gives the smallest student that can be had."""
    saving: Literal["parameters", "time"] = "parameters"
    """This is what counts as cost: parameters, or an estimate of the time for one image."""


class Member(Options):
    sources: Annotated[dict[str, SourceUse], BeforeValidator(_weights_as_uses)]
    model: str | None = None
    """If set, this architecture takes the place of `student.model`."""
    options: Keywords = Field(default_factory=dict)
    cut: CutUse | None = None
    """Make the student by cutting down the first teacher, or `model` if that is given."""
    size: Size | None = None
    """If set, this input size takes the place of `student.size`."""
    start: Literal["teacher", "own"] | None = None
    """Whose weights it starts from. Default: the teacher's if it is cut from it, and else its own."""

    @property
    def inherits(self) -> bool:
        return self.start == "teacher" or (self.start is None and self.cut is not None and self.model is None)

    @property
    def active(self) -> dict[str, SourceUse]:
        return {label: use for label, use in self.sources.items() if use.weight > 0}


class AggregatorUse(_WithOptions):
    name: str
    weight: Share = 0.7
    """The online loss's final share `w` in `w * online + (1 - w) * offline`."""
    added: bool = False
    """Take `w * online + offline` instead, which leaves the offline loss whole."""
    ramp: Literal["geometric", "none"] = "geometric"
    start: Share = 0
    """The share of the run before which there is no online loss."""

    def weight_at(self, progress: float) -> float:
        if progress < self.start:
            return 0
        if self.ramp == "none" or self.weight <= 0.01:
            return self.weight
        step = min(int(24 * (progress - self.start) / (1 - self.start)), 23)
        return 0.01 * (self.weight / 0.01) ** (step / 23)


class Phase(Options):
    name: str = "main"
    share: PositiveFloat = 1
    """This is the phase's length, relative to the other phases'."""
    sources: list[str] | None = None
    """The labels of the sources that are on. Default: all."""
    learn_from: Literal["teacher", "ensemble"] = "teacher"
    """With `ensemble`, the teachers' logits give way to the students' mean logits as of the start of this phase."""
    train: Keywords = Field(default_factory=dict)


class Recipe(Options):
    version: Annotated[Literal[1, 2], AfterValidator(lambda found: RECIPE_VERSION)] = 2
    """Version 2 added keys and changed none."""
    name: Name = "custom"
    students: dict[Name, Member] = Field(min_length=1)
    aggregator: AggregatorUse | None = None
    phases: list[Phase] = Field(default=[Phase()], min_length=1)
    train: Keywords = Field(default_factory=dict)
    """Changes to the `train` settings."""
    augment: Augmentation | None = None
    """If set, this takes the place of `data.augment`."""

    @model_validator(mode="before")
    @classmethod
    def _one_student(cls, values: Any) -> Any:
        return _expanded(values) if isinstance(values, Mapping) else values

    def plain(self) -> dict[str, Any]:
        """Return the shortest plain data that gives this recipe back."""
        values: dict[str, Any] = {"version": RECIPE_VERSION} | self.model_dump(mode="json", exclude_defaults=True)
        if list(values["students"]) == ["student"] and list(values["students"]["student"]) == ["sources"]:
            values["sources"] = values.pop("students")["student"]["sources"]
        return values

    def to_yaml(self) -> str:
        return dump_yaml(self.plain())

    def updated(self, changes: Mapping[str, Any]) -> "Recipe":
        """Return this recipe with `changes` laid over it. Top-level `sources` go to every student."""
        values = self.model_dump(exclude_defaults=True)
        if "augment" in changes:
            values.pop("augment", None)
        return validate(Recipe, merge(values, _expanded(changes, list(self.students))), "recipe")

    def with_students(self, changes: Mapping[str, Any]) -> "Recipe":
        """Return this recipe with these keys replaced in every student."""
        values = self.model_dump(exclude_defaults=True)
        students = {name: member | dict(changes) for name, member in values["students"].items()}
        return validate(Recipe, values | {"students": students}, "recipe")

    def needs(self, registry: Catalogue) -> set[Need]:
        """Return what the recipe's sources read from the data and the teacher."""
        needs: set[Need] = set()
        for member in self.students.values():
            for label, use in member.active.items():
                kind, options = resolve_source(label, use, registry)
                needs |= kind.needs_for(options) - (set() if use.learn_from == "teacher" else FROM_TEACHER)
        return needs

    def as_distillers(self, registry: Catalogue) -> list[Mapping[str, Any]]:
        """Return the options of the `distiller` that is nearest to each term, for the sources that name one."""
        uses = [(label, use) for member in self.students.values() for label, use in member.active.items()]
        sources = [resolve_source(label, use, registry) for label, use in uses]
        return [term for kind, options in sources for term in kind.as_distillers(options)]

    def needs_teacher(self, registry: Catalogue) -> bool:
        return bool(self.needs(registry) & FROM_TEACHER)

    def teaches_labelled(self, registry: Catalogue) -> bool:
        """Say whether the teacher adds anything on an image that has a label."""
        uses = [(label, use) for member in self.students.values() for label, use in member.active.items()]
        sources = [resolve_source(label, use, registry) for label, use in uses if use.learn_from == "teacher"]
        return any(kind.needs_for(own) & FROM_TEACHER and kind.teaches_labelled(own) for kind, own in sources)


def _expanded(values: Mapping[str, Any], students: list[str] | None = None) -> dict[str, Any]:
    """Return `values` with the short forms of `sources` and `aggregator` written out."""
    full = dict(values)
    if isinstance(full.get("aggregator"), str):
        full["aggregator"] = {"name": full["aggregator"]}
    members = full.get("students", {})
    if isinstance(members, Mapping):
        shared = {"sources": _weights_as_uses(full.pop("sources"))} if "sources" in full else {}
        expanded = {name: shared for name in students or members or ["student"] if shared}
        for name, member in members.items():
            if isinstance(member, Mapping):
                own = {"sources": _weights_as_uses(member["sources"])} if "sources" in member else {}
                member = merge(shared, dict(member) | own)
            expanded[name] = member or shared
        if expanded:
            full["students"] = expanded
    return full


def resolve_source(label: str, use: SourceUse, registry: Catalogue) -> tuple[type[KnowledgeSource], Options]:
    kind = registry.get("knowledge", use.source or label, "recipe.sources")
    return kind, use.options_for(kind, f"recipe.sources.{label}")
