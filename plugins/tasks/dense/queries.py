"""Detectors of the transformers library, such as DETR, RT-DETR, D-FINE and OWLv2, as frozen teachers.

Their boxes stay as they are. A linear head on each box's features corrects its classes, and learns those that the
model does not know.
"""

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.plugin import FeatureMaps, FrozenHead, Groups, InputSpec, normalised_map
from stillroom.plugins.tasks.dense.answers import MOST_BOXES
from stillroom.plugins.tasks.dense.assignment import overlaps
from stillroom.plugins.tasks.dense.parts import objects_in, summed

_STRIDE, _LEAST_OVERLAP, _LEAST_PROBABILITY = 32, 0.5, 1e-4
_PENALTY, _ITERATIONS = 8.0, 100
_BOX_HEAD = re.compile(r"(.*\.)?(\w*box_head|bbox_predictor|bbox_embed)(\.\d+)?")
_OWL_MEAN, _OWL_STD = (0.48145466, 0.4578275, 0.40821073), (0.26862954, 0.26130258, 0.27577711)


def _in_float32(head: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
    """A forward hook that runs a box head again without autocast. bf16 has too few digits to place a small box."""
    if output.dtype == torch.float32:
        return output
    with torch.autocast(output.device.type, enabled=False):
        return head.forward(*(x.float() for x in inputs))


def place_boxes_in_float32(detector: nn.Module) -> None:
    """Make the detector's box heads compute in fp32 at any precision."""
    for head in {layer for name, layer in detector.named_modules() if _BOX_HEAD.fullmatch(name)}:
        if _in_float32 not in head._forward_hooks.values():
            head.register_forward_hook(_in_float32)


def is_padded(detector: Any) -> bool:
    """OWLv2 learnt on images that kept their proportions, and were padded to a square on the right or below."""
    return getattr(getattr(detector, "config", None), "model_type", None) == "owlv2"


def unpadded_input(detector: Any, stored: tuple[int, int]) -> InputSpec | None:
    """For a detector that is padded, return the part of its square that an image of the stored proportions fills."""
    if not is_padded(detector):
        return None
    side, patch = detector.config.vision_config.image_size, detector.config.vision_config.patch_size
    height, width = (patch * max(1, round(each / max(stored) * side / patch)) for each in stored)
    return InputSpec((height, width), _OWL_MEAN, _OWL_STD)


def _padded(images: Tensor) -> Tensor:
    """Return normalised images in the upper left of a black square."""
    (height, width), side = images.shape[2:], max(images.shape[2:])
    black = -images.new_tensor(_OWL_MEAN) / images.new_tensor(_OWL_STD)
    square = black.view(1, 3, 1, 1).repeat(len(images), 1, side, side)
    square[..., :height, :width] = images
    return square


class Queries(nn.Module):
    """Gives the likeliest boxes, each with the probabilities of the model's own classes and its features."""

    tokens: Tensor

    def __init__(self, detector: Any, texts: int, tokens: Tensor | None = None) -> None:
        """A model that reads class names has as many classes as `texts`. `tokens` are their ids and their mask."""
        super().__init__()
        self.detector, tower = detector.eval(), getattr(detector.config, "text_config", None)
        self.classes = texts if tower else detector.config.num_labels
        unread = torch.ones(2, texts, tower.max_position_embeddings if tower else 0, dtype=torch.long)
        self.register_buffer("tokens", unread if tokens is None else tokens)
        place_boxes_in_float32(detector)

    def forward(self, images: Tensor) -> FeatureMaps:
        texts = zip(("input_ids", "attention_mask"), self.tokens.repeat(1, len(images), 1), strict=True)
        shown = _padded(images) if is_padded(self.detector) else images
        found = self.detector(pixel_values=shown, **dict(texts) if self.tokens.numel() else {})
        height_share, width_share = images.shape[2] / shown.shape[2], images.shape[3] / shown.shape[3]
        logits, boxes = found.logits.float(), found.pred_boxes.float()
        centres, sides = (boxes / boxes.new_tensor([width_share, height_share] * 2)).chunk(2, 2)
        # DETR has one more logit, for no object.
        probabilities = logits.softmax(2)[..., :-1] if logits.shape[2] > self.classes else logits.sigmoid()
        if shown is not images:  # A box whose centre lies in the padding is no object.
            probabilities = probabilities * (centres <= 1).all(2, keepdim=True)
        hidden = found["class_embeds" if self.tokens.numel() else "last_hidden_state"][:, -logits.shape[1] :]
        every = {
            "boxes": torch.cat([centres - sides / 2, centres + sides / 2], 2).clamp(0, 1),
            "probabilities": probabilities,
            "hidden": F.layer_norm(hidden.float(), hidden.shape[2:]).half(),
        }
        best = probabilities.amax(2).topk(min(MOST_BOXES, logits.shape[1])).indices[..., None]
        kept = {kind: x.take_along_dim(best, 1) for kind, x in every.items()}
        if (maps := _last_map(found, shown.shape[2:])) is None:
            return kept
        if shown is not images:  # The image's own part is stretched, so that all maps have one shape.
            rows, columns = maps.shape[2:]
            own = maps[..., : max(1, round(height_share * rows)), : max(1, round(width_share * columns))]
            maps = F.interpolate(own, (rows, columns), mode="bilinear")
        return kept | {"map": normalised_map(maps).half()}


def _last_map(found: Any, size: Sequence[int]) -> Tensor | None:
    if "image_embeds" in found:
        return found["image_embeds"].movedim(-1, 1)
    encoded, grid = found.get("encoder_last_hidden_state"), [-(-side // _STRIDE) for side in size]
    if isinstance(encoded, list | tuple):
        return encoded[-1]
    fits = encoded is not None and encoded.shape[1] == grid[0] * grid[1]
    return encoded.transpose(1, 2).unflatten(2, grid) if fits else None


class QueryHead(FrozenHead):
    """A class's logit is a mix of the model's own for it, the model's own for any object, and the features."""

    def __init__(self, features: FeatureMaps, groups: Groups) -> None:
        super().__init__(features, len(groups))
        self._groups = groups
        self.mix = nn.Parameter(torch.tensor([[float(bool(group)), 0] for group in groups]).T.contiguous())
        self.linear = nn.Linear(features["hidden"].shape[2], len(groups))
        unknown = torch.tensor([0 if group else _LEAST_PROBABILITY**2 for group in groups])
        self.linear.load_state_dict({"weight": 0 * self.linear.weight, "bias": unknown.log().nan_to_num(neginf=0)})

    def _inputs(self, features: FeatureMaps) -> tuple[Tensor, Tensor, Tensor]:
        own = features["probabilities"].float()
        logits = (x.logit(_LEAST_PROBABILITY) for x in (summed(own, self._groups), own.amax(2, keepdim=True)))
        return next(logits), next(logits), features["hidden"].float()

    def _logits(self, own: Tensor, anything: Tensor, hidden: Tensor) -> Tensor:
        return self.mix[0] * own + self.mix[1] * anything + self.linear(hidden)

    def forward(self, features: FeatureMaps) -> Tensor:
        return torch.cat([features["boxes"], self._logits(*self._inputs(features)).sigmoid()], 2)

    def fit(self, features: FeatureMaps, labels: Tensor) -> None:
        """A class that no label shows keeps the model's own answer."""
        features = {kind: x[: len(labels)] for kind, x in features.items()}
        if not len(labels) or not (is_shown := (wanted := self._wanted(features, labels)).flatten(0, 1).any(0)).any():
            return
        inputs, parameters = self._inputs(features), [self.mix.requires_grad_(), *self.linear.parameters()]
        with torch.no_grad():
            self.linear.requires_grad_().bias[is_shown] = 0
        optimizer = torch.optim.LBFGS(parameters, max_iter=_ITERATIONS, history_size=20, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            losses = F.binary_cross_entropy_with_logits(self._logits(*inputs), wanted, reduction="none")
            penalty = _PENALTY * self.linear.weight.square().sum() + (self.mix - start).square().sum()
            (value := (losses[..., is_shown].sum() + penalty) / len(labels)).backward()
            return value

        start = self.mix.detach().clone()
        optimizer.step(loss)

    def _wanted(self, features: FeatureMaps, labels: Tensor) -> Tensor:
        """Each object's overlap with the one box that is paired with it, as that box's probability of its class."""
        from scipy.optimize import linear_sum_assignment

        wanted = torch.zeros(*features["boxes"].shape[:2], self.classes)
        for image, rows in enumerate(objects_in(labels)):
            overlap = overlaps(rows[:, None, 1:5], features["boxes"][image])[0]
            match_scores = (overlap >= _LEAST_OVERLAP) * (2 * overlap + features["probabilities"][image].amax(1))
            objects, boxes = map(torch.from_numpy, linear_sum_assignment(match_scores, maximize=True))
            wanted[image, boxes, rows[objects, 0].long()] = overlap[objects, boxes] * (match_scores[objects, boxes] > 0)
        return wanted
