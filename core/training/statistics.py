"""Measures BatchNorm's statistics afresh.

Running averages trail the weights: at MobileNetV3's momentum of 0.01, by hundreds of steps. Scores and exports would
then show that lag instead of what was learnt.
"""

from collections.abc import Callable, Collection, Iterable, Sequence

from torch import Tensor, nn

from stillroom.core.models.taps import evaluating


def measure_statistics(
    modules: Sequence[nn.Module],
    run: Callable[[Tensor], object],
    views: Iterable[Tensor],
    frozen: Collection[nn.Module] = (),
) -> None:
    """Set each running average in `modules` to its mean over `views`. All else, dropout too, runs as when deployed."""
    together = nn.ModuleList(modules)
    momenta = {
        layer: layer.momentum
        for layer in together.modules()
        if isinstance(getattr(layer, "running_mean", None), Tensor)
        and hasattr(layer, "momentum")
        and layer not in frozen
    }
    if not momenta:
        return
    try:
        with evaluating(together):
            for seen, view in enumerate(views, 1):
                for layer in momenta:
                    layer.training, layer.momentum = True, 1 / seen  # type: ignore[assignment]
                run(view)
    finally:
        for layer, momentum in momenta.items():
            layer.momentum = momentum
