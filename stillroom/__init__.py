"""Stillroom: knowledge distillation for vision models.

The public API is the names below, with `stillroom.plugin` and `stillroom.testing` for plugins. All else is private.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stillroom._api import Result, StillroomError, distill, load

__all__ = ["Result", "StillroomError", "distill", "load"]
__version__ = "0.2.0"


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that the command line can start without torch."""
    if name in __all__:
        from stillroom import _api

        return getattr(_api, name)
    raise AttributeError(f"module 'stillroom' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
