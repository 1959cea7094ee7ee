"""Everything that a plugin needs. These names are kept for good."""

from stillroom.core.aggregator import Aggregator, OnlineLoss
from stillroom.core.data.collection import Collection, Part
from stillroom.core.errors import StillroomError
from stillroom.core.hooks import hookimpl
from stillroom.core.knowledge import Batch, Context, KnowledgeSource
from stillroom.core.networks.factory import Model, ModelRequest
from stillroom.core.networks.outputs import Outputs, Shapes
from stillroom.core.operation import Operation
from stillroom.core.options import Options
from stillroom.core.recipe import Recipe
from stillroom.core.strategy import Choice, SearchContext, SearchStrategy, Trial, TrialResult

__all__ = [
    "Aggregator",
    "Batch",
    "Choice",
    "Collection",
    "Context",
    "KnowledgeSource",
    "Model",
    "ModelRequest",
    "OnlineLoss",
    "Operation",
    "Options",
    "Outputs",
    "Part",
    "Recipe",
    "SearchContext",
    "SearchStrategy",
    "Shapes",
    "StillroomError",
    "Trial",
    "TrialResult",
    "hookimpl",
]
