"""Measures finished networks: their outputs on a split, and what they cost to deploy."""

import statistics
import time
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from stillroom.core.compute.runtime import Runtime
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.data.store import Split
from stillroom.core.networks.network import Network

_TURNS, _CALLS_A_TURN, _LONGEST_TIMING = 10, 5, 5.0


def outputs_on(network: Network, split: Split, runtime: Runtime) -> Outputs:
    """In fp32, as exported."""
    network.place(runtime.device)
    with network.tapped():
        outputs = replace(runtime, bf16=False).infer(network, split.images, len(split)).apply(Tensor.cpu)
    network.release()
    return outputs


def size_of(network: Network) -> dict[str, float]:
    module = network.module
    return {
        "parameters": sum(parameter.numel() for parameter in module.parameters()),
        "size_mb": sum(value.nbytes for value in module.state_dict().values()) / 1e6,
    }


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
