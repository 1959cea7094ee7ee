"""The head for boxes: the built-in detector, a small head for a frozen encoder, and the detectors of libraries."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from stillroom.plugin import (
    Adapter,
    FeatureExtractor,
    FeatureMaps,
    FrozenHead,
    FrozenModel,
    Groups,
    InputSpec,
    Outputs,
    StillroomError,
    groups_among,
)
from stillroom.plugins.tasks.dense.box_files import BoxFile
from stillroom.plugins.tasks.dense.parts import DenseHead
from stillroom.plugins.tasks.dense.patches import BoxHead
from stillroom.plugins.tasks.dense.queries import Queries, QueryHead, is_padded, unpadded_input

_DIVISOR = 32


class DetectionHead(DenseHead):
    file_normalisation = (0.0,), (1.0,)
    neck_version = 2

    def loss(self, outputs: Outputs, targets: Tensor) -> Tensor:
        if outputs.own_loss is None:
            raise StillroomError("recipe: a detector's label loss can be taken only of a student in training.")
        return outputs.own_loss(outputs.logits, targets)

    def with_classes(self, logits: Tensor, places: Sequence[int | None]) -> Tensor:
        """Each row has four corners, and then a probability for each class."""
        never = torch.zeros_like(logits[..., :1])
        columns = [never if place is None else logits[..., 4 + place, None] for place in places]
        return torch.cat([logits[..., :4], *columns], 2)

    def build(self, backbone: FeatureExtractor, images: Tensor, classes: int, width: int) -> Adapter:
        from stillroom.plugins.tasks.dense.edge_detector import EdgeDetector  # torchvision takes a second to import.

        return EdgeDetector(backbone, images, classes, width)

    def build_earlier(
        self, version: int, backbone: FeatureExtractor, images: Tensor, classes: int, width: int
    ) -> Adapter:
        from stillroom.plugins.tasks.dense import detectors

        return detectors.fcos_on_pyramid(backbone, images, classes, width)

    def build_frozen(self, features: FeatureMaps, classes: int) -> FrozenHead:
        return BoxHead(features, classes)

    def adapt(self, module: nn.Module, images: Tensor, classes: int) -> Adapter | None:
        from stillroom.plugins.tasks.dense import detectors, query_detector

        if self.teaches_frozen(module):
            reads_names = hasattr(module.config, "text_config")
            return None if reads_names else query_detector.QueryDetector(module, images)
        return module if isinstance(module, Adapter) else detectors.detector(module, images, classes)

    def adapt_file(self, module: nn.Module, images: Tensor, classes: int) -> Adapter:
        return BoxFile(module, images, classes)

    def teaches_frozen(self, module: nn.Module) -> bool:
        """This is true of the detectors of transformers."""
        return type(module).__name__.endswith("ForObjectDetection")

    def adapt_frozen(
        self, module: nn.Module, images: Tensor, classes: int, groups: Groups, tokens: Tensor | None
    ) -> FrozenModel:
        body = Queries(module, classes, tokens)
        with torch.no_grad():
            features = body(images[:1])
        frozen = FrozenModel(body, QueryHead(features, groups))
        frozen.pads_images = is_padded(module)
        return frozen

    def input_size(self, wanted: tuple[int, int]) -> tuple[int, int]:
        """Anchors lie where their pixels are only if every stride divides the sides."""
        rows, columns = (_DIVISOR * max(1, round(side / _DIVISOR)) for side in wanted)
        return rows, columns

    def published_input(self, module: nn.Module, stored: tuple[int, int]) -> InputSpec | None:
        """A finished detector of torchvision learnt behind a resizing and a normalisation of its own."""
        own = getattr(module, "transform", None)
        if own is None or not hasattr(own, "image_mean"):
            return unpadded_input(module, stored)
        if own.fixed_size:
            width, height = own.fixed_size
        else:
            scale = min(own.min_size[-1] / min(stored), own.max_size / max(stored))
            height, width = self.input_size((round(scale * stored[0]), round(scale * stored[1])))
        return InputSpec((height, width), tuple(map(float, own.image_mean)), tuple(map(float, own.image_std)))

    def published_classes(self) -> tuple[str, ...]:
        from torchvision.models.detection import FCOS_ResNet50_FPN_Weights

        return tuple(FCOS_ResNet50_FPN_Weights.DEFAULT.meta["categories"][1:])

    def encoders(
        self, classes: Sequence[str], descriptions: Mapping[str, Sequence[str]], has_labels: bool
    ) -> list[str]:
        """DETR's boxes are good only for things like those that it has learnt."""
        known = sum(map(bool, groups_among(self.published_classes(), classes, descriptions)))
        if 2 * known >= len(classes) or not has_labels:
            return ["detr", "dinov2"]
        return ["dinov2"]
