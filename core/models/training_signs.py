"""Tells by looking whether a module has been trained."""

from torch import Tensor, nn

_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.SyncBatchNorm, nn.LayerNorm, nn.GroupNorm, nn.RMSNorm)
_CASUAL_BATCHES = 10
"""Trying a new model on an image or two moves its running statistics too."""


def looks_trained(module: nn.Module) -> bool:
    """Normalisation layers start with one value for all channels. A model that has none of them shows no sign."""
    for layer in module.modules():
        variance, batches = getattr(layer, "running_var", None), getattr(layer, "num_batches_tracked", None)
        if _varies(variance) and not (batches is not None and 0 < batches <= _CASUAL_BATCHES):
            return True
        if (isinstance(layer, _NORMS) or variance is not None) and _varies(getattr(layer, "weight", None)):
            return True
    return False


def _varies(values: Tensor | None) -> bool:
    return values is not None and bool(values.min() < values.max())
