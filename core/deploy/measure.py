"""Measures finished networks: accuracy on a split, size and latency."""

import statistics
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from stillroom.core.compute.runtime import Runtime
from stillroom.core.data.store import Split
from stillroom.core.networks.network import Network
from stillroom.core.teaching.metrics import class_accuracy, long_tail_accuracy, score

_TURNS, _CALLS_A_TURN, _LONGEST_TIMING = 10, 5, 5.0


@dataclass(frozen=True)
class Scored:
    figures: dict[str, float]
    correct: np.ndarray
    by_class: np.ndarray


def score_network(network: Network, split: Split, labels: torch.Tensor, counts: np.ndarray, runtime: Runtime) -> Scored:
    """In fp32, as exported. `counts` are the training images of each class."""
    network.place(runtime.device)
    with network.tapped():
        logits = replace(runtime, bf16=False).infer(network, split.images, len(split)).logits.cpu()
    module = network.release()
    correct = (logits.argmax(1) == labels).numpy()
    by_class = class_accuracy(correct, labels.numpy(), logits.shape[1])
    figures = score(logits, labels) | long_tail_accuracy(by_class, counts)
    figures["parameters"] = sum(parameter.numel() for parameter in module.parameters())
    figures["size_mb"] = sum(value.nbytes for value in module.state_dict().values()) / 1e6
    return Scored(figures, correct, by_class)


@torch.no_grad()
def latencies(networks: Mapping[str, Network]) -> dict[str, float]:
    """Median milliseconds for one image on the CPU. The networks take turns, so noise falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in networks}
    deadline = time.perf_counter() + _LONGEST_TIMING
    for _ in range(_TURNS):
        for name, network in networks.items():
            image = network.probe()[:1]
            network.module(image)
            for _ in range(_CALLS_A_TURN):
                started = time.perf_counter()
                network.module(image)
                times[name].append(1000 * (time.perf_counter() - started))
        if time.perf_counter() > deadline:
            break
    return {name: statistics.median(values) for name, values in times.items()}
