"""What the benchmarks compare with: torchdistill set up as in its manual, and a plain PyTorch loop.

Each loop is an iterator that takes one training step for each item.
"""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset, RandomSampler
from torchvision import transforms

from stillroom.core.data.store import Data

NEGATIVES = 16384
_SGD: dict[str, Any] = {"lr": 0.05, "momentum": 0.9, "weight_decay": 5e-4}


class Pictures(Dataset):
    """Like torchvision's CIFAR-100: arrays in memory, each augmented as a PIL image."""

    def __init__(self, data: Data) -> None:
        self.images, self.targets, self.classes = np.array(data.train.images), data.train.labels.tolist(), data.classes
        steps = [transforms.RandomCrop(32, 4), transforms.RandomHorizontalFlip(), transforms.ToTensor()]
        self.transform = transforms.Compose([*steps, transforms.Normalize(data.mean, data.std)])

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self.transform(Image.fromarray(self.images[index])), self.targets[index]


def step_seconds(steps: Iterator[None], count: int) -> list[float]:
    """Of `count` steps, after one that warms up."""
    ticks = [time.perf_counter() for _ in itertools.islice(steps, count + 1)]
    return [later - earlier for earlier, later in itertools.pairwise(ticks)]


def plain(teacher: nn.Module, student: nn.Module, pictures: Pictures, batch: int) -> Iterator[None]:
    optimizer = torch.optim.SGD(student.parameters(), **_SGD)
    teacher.eval()
    for images, labels in DataLoader(pictures, batch, shuffle=True):
        with torch.no_grad():
            wanted = (teacher(images) / 4).softmax(1)
        logits = student(images)
        soft = F.kl_div((logits / 4).log_softmax(1), wanted, reduction="batchmean")
        optimizer.zero_grad()
        (0.1 * F.cross_entropy(logits, labels) + 0.9 * 16 * soft).backward()
        optimizer.step()
        yield


def plain_trial(teacher: nn.Module, student: nn.Module, data: Data, batch: int) -> None:
    """An epoch, and a pass over the validation images."""
    for _ in plain(teacher, student, Pictures(data), batch):
        pass
    with torch.no_grad():
        for images, _ in DataLoader(Pictures(replace(data, train=data.validation)), batch):
            student.eval()(images)


def torchdistill(teacher: Any, student: Any, pictures: Pictures, batch: int, crd: bool) -> Iterator[None]:
    from torchdistill.core.distillation import get_distillation_box

    ends = {f"{side}_module_{key}": value for side in ("student", "teacher") for key, value in _LOGITS.items()}
    terms = {"kd": {"criterion": {"key": "KDLoss", "kwargs": ends | {"temperature": 4, "alpha": 0.1}}, "weight": 1}}
    loader: dict[str, Any] = {"dataset_id": "train", "sampler": {"class_or_func": RandomSampler}}
    config: dict[str, Any] = {
        "num_epochs": 1,
        "train_data_loader": loader | {"kwargs": {"batch_size": batch}},
        "teacher": {"forward_proc": "forward_batch_only", "requires_grad": False},
        "student": {"forward_proc": "forward_batch_only"},
        "optimizer": {"key": "SGD", "kwargs": dict(_SGD)},
        "criterion": {"key": "WeightedSumLoss", "kwargs": {"sub_terms": terms}},
    }
    if crd:
        _add_crd(config, teacher.fc.in_features, student.fc.in_features, len(pictures))
    box = get_distillation_box(teacher, student, {"train": pictures}, config, torch.device("cpu"), None, False, 1)
    box.pre_epoch_process(epoch=0)
    for images, labels, extras in box.train_data_loader:
        box.post_forward_process(loss=box.forward_process(images, labels, extras))
        yield


_LOGITS = {"path": ".", "io": "output"}


def _add_crd(config: dict[str, Any], teacher_width: int, student_width: int, images: int) -> None:
    for side, width in (("teacher", teacher_width), ("student", student_width)):
        wrapper = {"input_module_path": "model.pool", "linear_kwargs": {"in_features": width, "out_features": 128}}
        config[side] = {
            "forward_proc": "forward_batch_supp_dict",
            "auxiliary_model_wrapper": {"key": "Linear4CRD", "kwargs": wrapper},
            "forward_hook": {"input": ["empty"], "output": ["model.pool", "normalizer"]},
            "frozen_modules": ["model"] if side == "teacher" else [],
        }
    sampling = {"num_negative_samples": NEGATIVES, "mode": "exact", "ratio": 1.0}
    config["train_data_loader"]["dataset_wrapper"] = {"key": "CRDDatasetWrapper", "kwargs": sampling}
    loss = {
        "teacher_norm_module_path": "normalizer",
        "student_norm_module_path": "normalizer",
        "student_empty_module_path": "empty",
        "input_size": 128,
        "output_size": images,
        "num_negative_samples": NEGATIVES,
        "num_samples": images,
    }
    config["criterion"]["kwargs"]["sub_terms"]["crd"] = {"criterion": {"key": "CRDLoss", "kwargs": loss}, "weight": 0.8}
