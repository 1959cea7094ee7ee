"""A tiny foundation model for the coloured noise of `workshop.write_photos`, as a plugin."""

import torch
from torch import nn

from stillroom.plugin import Encoder, Model, hookimpl

COLOURS = ("red", "green", "blue")
SEEN = []
"""Each batch that it ran on."""


class Colours(nn.Module):
    """The mean colour of each half of the image."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Conv2d(3, 3, 1, bias=False)
        nn.init.dirac_(self.gain.weight)

    def forward(self, images):
        SEEN.append(images)
        return nn.functional.adaptive_avg_pool2d(self.gain(images), (1, 2)).flatten(1)


def read_names(texts, embeddings):
    said = [[float(any(colour in text for text in each)) for colour in COLOURS] for each in texts]
    return 5 * torch.tensor(said).repeat_interleave(2, 1)


def colours(request):
    reader = None if request.name == "mute" else read_names
    usual = {"mean": (0.5,) * 3, "std": (0.5,) * 3, "size": (24, 24), "published_size": (24, 24)}
    return Model(Colours(), **usual, is_backbone=True, stretches=True, read_names=reader)


colours.version = lambda name, options: None if name == "offline" else "1"


@hookimpl
def stillroom_models():
    return {"colours:": colours}


@hookimpl
def stillroom_encoders():
    return {
        "colours": Encoder("colours:reader", "MIT", 1, {24: 300, 12: 150}, reads_names=True),
        "mute": Encoder("colours:mute", "MIT", 1, {24: 200}),
    }
