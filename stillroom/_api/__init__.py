"""The Python API, which `stillroom` offers."""

from stillroom._api.distill import distill
from stillroom._api.loading import load
from stillroom._api.result import Result
from stillroom.core.errors import StillroomError

__all__ = ["Result", "StillroomError", "distill", "load"]
