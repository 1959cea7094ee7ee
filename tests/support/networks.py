"""Networks from settings, and their way to disk and back."""

import torch

from stillroom.core.config.model_settings import TeacherSettings
from stillroom.core.models.assemble import architecture, network_for
from stillroom.core.models.build import DataSpec
from stillroom.core.models.saved import load_network, save_network
from stillroom.core.registry import Registry

REGISTRY = Registry()
NAMES = ("ant", "bee", "cat")


def assembled(will_train=False, names=NAMES, side=32, **settings):
    data_spec = DataSpec(len(names), (side, side), (0.4,) * 3, (0.2,) * 3, names, is_measured=True)
    classes = len(names) if will_train else None
    return network_for(TeacherSettings(**settings), data_spec, REGISTRY, "teacher", classes).eval()


@torch.no_grad()
def logits(network, count=3):
    return network(torch.rand(count, 3, 32, 32, generator=torch.Generator().manual_seed(1))).logits


def reloaded(network, folder, names=NAMES, **settings):
    """It checks that the logits are the same."""
    save_network(network, folder, architecture(TeacherSettings(**settings))[0], names)
    again = load_network(folder, REGISTRY, "teacher")
    torch.testing.assert_close(logits(again), logits(network))
    return again
