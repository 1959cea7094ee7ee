"""The errors that a user can act on, and the wording they share."""

import difflib
from collections.abc import Iterable


class StillroomError(Exception):
    """A problem with the user's input or machine. The command line prints it and exits with status 2."""


class DownloadError(StillroomError):
    """Published weights, or a file that belongs with them, could not be fetched."""


class DivergedError(StillroomError):
    """Training met a loss that is not finite."""


def did_you_mean(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or lists some when none is near."""
    names = sorted(valid)

    def likeness(other: str) -> tuple[float, int]:
        return difflib.SequenceMatcher(None, other, name).ratio(), sum(map(str.__eq__, name, other))

    if near := difflib.get_close_matches(name, names, n=10, cutoff=0.5):
        return f'Did you mean "{max(near, key=likeness)}"?'
    return f"Valid names: {some(names, 12)}." if names else "There are none to choose from."


def some(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, and a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest
