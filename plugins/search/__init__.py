"""The built-in search strategies."""

from stillroom.core.hooks import hookimpl
from stillroom.core.strategy import SearchStrategy
from stillroom.plugins.search import portfolio


@hookimpl
def stillroom_search() -> dict[str, type[SearchStrategy]]:
    return {"none": portfolio.NoSearch, "portfolio": portfolio.Portfolio}
