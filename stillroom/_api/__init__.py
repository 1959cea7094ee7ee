"""The Python API, which `stillroom` offers."""

from stillroom._api.distill import Result, distill
from stillroom.core.errors import StillroomError

__all__ = ["Result", "StillroomError", "distill"]
