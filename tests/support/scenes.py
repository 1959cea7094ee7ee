"""Small pictures of red and green rectangles, with their masks or boxes in each format, and two tiny detectors."""

import json

import numpy as np
import torch
from PIL import Image
from torchvision.models.detection import FCOS, RetinaNet
from torchvision.models.detection.anchor_utils import AnchorGenerator

NAMES = ("green", "red")
COLOURS = np.array([[0, 0, 0], [0, 128, 0], [128, 0, 0]], np.uint8)


def scene(number, size=(32, 48)):
    """Pixels, a mask, and boxes as (class, left, top, right, bottom). Every seventh scene is empty."""
    generator = np.random.default_rng(number)
    pixels, mask, boxes = generator.integers(0, 90, (*size, 3), np.uint8), np.zeros(size, np.uint8), []
    for half, kind in enumerate(generator.permutation(2).tolist() if number % 7 != 6 else ()):
        width, height = (int(generator.integers(side // 2, side)) for side in (size[1] // 2, 3 * size[0] // 4))
        left = half * size[1] // 2 + int(generator.integers(size[1] // 2 - width))
        top = int(generator.integers(size[0] - height))
        pixels[top : top + height, left : left + width, 1 - kind] += 160
        mask[top : top + height, left : left + width] = kind + 1
        boxes.append((kind, left, top, left + width, top + height))
    return pixels, mask, boxes


def save(path, content, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content, **options)
    else:
        (Image.fromarray(content) if isinstance(content, np.ndarray) else content).save(path, **options)


def split_of(number):
    return ("train", "train", "train", "val", "test")[number % 5]


def write_masks(root, image="images/{split}/{n}.png", mask="masks/{split}/{n}.png", form=np.asarray, count=15):
    for number in range(count):
        pixels, values, _ = scene(number)
        names = {"split": split_of(number), "n": f"{number:03}"}
        save(root / image.format(**names), pixels)
        save(root / mask.format(**names), form(values))
    return root


def voc_text(boxes, size):
    keys = ("xmin", "ymin", "xmax", "ymax")
    objects = "".join(
        f"<object><name>{NAMES[kind]}</name><bndbox>"
        + "".join(f"<{key}>{value}</{key}>" for key, value in zip(keys, corners, strict=True))
        + "</bndbox></object>"
        for kind, *corners in boxes
    )
    return f"<annotation><size><width>{size[1]}</width><height>{size[0]}</height></size>{objects}</annotation>"


def coco_content(numbers):
    images, annotations = [], []
    for number in numbers:
        height, width = size_of(number)
        images.append({"id": number, "file_name": f"{number:03}.png", "height": height, "width": width})
        for kind, left, top, right, bottom in scene(number, size_of(number))[2]:
            box = {"bbox": [left, top, right - left, bottom - top], "area": 1, "iscrowd": 0}
            annotations.append({"id": len(annotations) + 1, "image_id": number, "category_id": 3 + 2 * kind} | box)
    categories = [{"id": 3 + 2 * kind, "name": name} for kind, name in enumerate(NAMES)]
    return {"images": images, "annotations": annotations, "categories": categories}


def size_of(number):
    return (80, 56) if number % 4 == 1 else (64, 96)


def write_boxes(root, form, count=15):
    for number in range(count):
        (height, width), name, split = size_of(number), f"{number:03}", split_of(number)
        pixels, _, boxes = scene(number, (height, width))
        save(
            root / {"voc": "JPEGImages", "yolo": f"images/{split}", "coco": f"{split}2017"}[form] / f"{name}.png",
            pixels,
        )
        if form == "voc":
            save(root / f"Annotations/{name}.xml", voc_text(boxes, (height, width)))
        elif form == "yolo":
            corners = np.reshape(boxes, (-1, 5))[:, 1:] / (width, height, width, height)
            rows = np.column_stack([(corners[:, :2] + corners[:, 2:]) / 2, corners[:, 2:] - corners[:, :2]]).tolist()
            lines = (" ".join(map(str, [box[0], *row])) for box, row in zip(boxes, rows, strict=True))
            save(root / f"labels/{split}/{name}.txt", "\n".join(lines))
    for split in ("train", "val", "test"):
        numbers = [number for number in range(count) if split_of(number) == split]
        if form == "voc":
            save(root / f"ImageSets/Main/{split}.txt", "".join(f"{number:03}\n" for number in numbers))
        elif form == "coco":
            save(root / f"annotations/instances_{split}2017.json", json.dumps(coco_content(numbers)))
    if form == "yolo":
        save(root / "data.yaml", "train: images/train\nnames:\n  0: green\n  1: red\n")
    return root


def _backbone():
    layers = [torch.nn.Sequential(torch.nn.Conv2d(n, 32, 3, 2, 1), torch.nn.ReLU()) for n in (3, 32, 32)]
    backbone = torch.nn.Sequential(*layers)
    backbone.out_channels = 32
    return backbone


def retinanet(num_classes):
    return RetinaNet(_backbone(), num_classes + 1, anchor_generator=AnchorGenerator(((16, 32),), ((0.5, 1.0),)))


def fcos(num_classes):
    return FCOS(_backbone(), num_classes + 1, anchor_generator=AnchorGenerator(((8,),), ((1.0,),)))


def colour_encoder():
    """Its maps are mean colours and their negatives, at strides of 4 and 8."""
    first = torch.nn.Conv2d(3, 8, 1)
    weight = torch.cat([torch.eye(3), -torch.eye(3), torch.zeros(2, 3)])[..., None, None]
    first.load_state_dict({"weight": weight, "bias": torch.tensor([0.0] * 6 + [2, -2])})
    pools = torch.nn.AvgPool2d(4), torch.nn.AvgPool2d(2), torch.nn.AdaptiveAvgPool2d(1)
    return torch.nn.Sequential(first, *pools, torch.nn.Flatten(), torch.nn.Linear(8, 2))
