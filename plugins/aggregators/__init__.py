"""The built-in online aggregators."""

from stillroom.core.contracts.aggregator import Aggregator
from stillroom.core.contracts.hooks import hookimpl
from stillroom.plugins.aggregators import group, peers


@hookimpl
def stillroom_aggregators() -> dict[str, type[Aggregator]]:
    return {
        "weighted-average": group.WeightedAverage,
        "one": group.ONE,
        "fc": group.FullyConnected,
        "pcl": peers.PCL,
        "mutual": peers.Mutual,
    }
