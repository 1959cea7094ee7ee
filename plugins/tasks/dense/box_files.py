"""A detector that can only be run, such as a YOLO model in ONNX, in any of the usual layouts of its output."""

import torch
from torch import Tensor, nn

from stillroom.plugin import Adapter, StillroomError
from stillroom.plugins.tasks.dense.parts import summed


class BoxFile(Adapter):
    output_name, heads, encoder, stages = "boxes", (), "", ()

    def __init__(self, model: nn.Module, images: Tensor, classes: int) -> None:
        super().__init__()
        self.model, self.classes, self._own = model, classes, classes
        found = model(images)
        width = found.shape[2] if found.ndim == 3 else 0
        if width == 4 + classes and 0 <= found.min() <= found.max() <= 1:
            self._layout = "Stillroom"
        elif width == 6 and found[..., 5].equal(found[..., 5].round()):
            self._layout = "YOLOv10"
        elif width and found.shape[1] == 4 + classes:
            self._layout = "YOLOv8"
        elif width == 5 + classes:
            self._layout = "YOLOv5"
        else:
            raise StillroomError(
                f"It gives {tuple(found.shape[1:])} for an image, which is no known layout of boxes of {classes} "
                "classes. If it has other classes than the data, their names must be in the file, as `names`."
            )

    def extra_repr(self) -> str:
        return f"{self._layout}, {super().extra_repr()}"

    def scores(self, images: Tensor) -> Tensor:
        found = self.model(images)
        boxes, rest = (found.transpose(1, 2) if self._layout == "YOLOv8" else found).tensor_split([4], 2)
        if self._layout == "YOLOv10":  # Corners, a probability and a class.
            rest = rest[..., :1] * (rest[..., 1:] == torch.arange(self._own, device=rest.device))
        elif self._layout != "Stillroom":  # A centre and sides; in YOLOv5 then the probability of any object.
            boxes = torch.cat([boxes[..., :2] - boxes[..., 2:] / 2, boxes[..., :2] + boxes[..., 2:] / 2], 2)
            rest = rest[..., :1] * rest[..., 1:] if self._layout == "YOLOv5" else rest
        if self._layout != "Stillroom":
            boxes = boxes / boxes.new_tensor([images.shape[3], images.shape[2]] * 2)
        return torch.cat([boxes.clamp(0, 1), summed(rest, self.groups)], 2)

    forward = scores
