"""The `student` section of the params file: a model, or a limit for the search to fill."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, model_validator

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.contracts.options import Options


class Limit(Options):
    parameters: PositiveInt | None = None
    """The most parameters."""
    size_mb: PositiveFloat | None = None
    """The most megabytes of the exported model."""
    latency_ms: PositiveFloat | None = None
    """The most milliseconds for one image, on this machine: in the first of `export.targets` that runs here, or else
    under ONNX Runtime."""
    int8: bool = False
    """Hold the int8 file to `size_mb` and `latency_ms`, and not the float one."""

    @property
    def bounds(self) -> dict[str, float]:
        return self.model_dump(exclude={"int8"}, exclude_none=True)


def _named(value: Any) -> Any:
    return {"model": value} if isinstance(value, str) else value


class StudentSettings(ModelSettings):
    limit: Annotated[Limit, BeforeValidator(lambda value: value or {})] = Limit()
    """With `model: auto`, the search chooses a student that keeps it. A named student is checked against it."""
    candidates: list[Annotated[ModelSettings, BeforeValidator(_named)]] = Field(default_factory=list)
    """Under `model: auto`, models to weigh against cuts of the teacher: names, or sections like this one."""

    @model_validator(mode="before")
    @classmethod
    def _a_limit_alone_means_auto(cls, values: Any) -> Any:
        is_open = isinstance(values, dict) and values.get("limit") and not {"model", "weights"} & values.keys()
        return values | {"model": "auto"} if is_open else values

    @model_validator(mode="after")
    def _auto_has_a_limit(self) -> "StudentSettings":
        if self.is_chosen and not self.limit.bounds:
            raise ValueError("`model: auto` needs a `limit`, such as {parameters: 700000}.")
        if self.is_chosen and (own := [key for key in ("options", "weights", "pretrained") if getattr(self, key)]):
            raise ValueError(f"`model: auto` takes no `{own[0]}`. List that model under `candidates`.")
        if self.candidates and not self.is_chosen:
            raise ValueError("`candidates` are weighed only under `model: auto`.")
        return self

    @property
    def is_chosen(self) -> bool:
        return self.model == "auto"
