"""Everything that a plugin needs. These names are kept for good."""

from stillroom.core.contracts.aggregator import Aggregator, OnlineLoss
from stillroom.core.contracts.dataset import Collection, Part
from stillroom.core.contracts.exporter import Exporter, ExportRequest
from stillroom.core.contracts.head import FittedHead, HeadData
from stillroom.core.contracts.hooks import hookimpl
from stillroom.core.contracts.knowledge import Batch, Context, KnowledgeSource
from stillroom.core.contracts.model import Backbone, Encoder, Model, ModelRequest
from stillroom.core.contracts.operation import Operation
from stillroom.core.contracts.options import Options
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import Choice, SearchContext, SearchStrategy, Trial, TrialResult
from stillroom.core.contracts.task import Task, Views
from stillroom.core.errors import StillroomError

__all__ = [
    "Aggregator",
    "Backbone",
    "Batch",
    "Choice",
    "Collection",
    "Context",
    "Encoder",
    "ExportRequest",
    "Exporter",
    "FittedHead",
    "HeadData",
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
    "Task",
    "Trial",
    "TrialResult",
    "Views",
    "hookimpl",
]
