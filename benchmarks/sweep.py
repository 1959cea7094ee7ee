"""Takes small models of many families through all that a run does to them: python benchmarks/sweep.py [NAME ...]

Each starts from a file of random weights for ten classes. It is fine-tuned to three for one step of the loop, with
losses on its logits, embedding and maps, and then tapped, folded as a teacher, saved, reloaded and exported.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from recording import add_records
from torch.utils.data import TensorDataset

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.data.tensors import dataset_data
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.export.formats import export
from stillroom.core.models.loading import load_model
from stillroom.core.models.network import Network
from stillroom.core.models.saved import load_network, save_network
from stillroom.core.models.weights import save_weights
from stillroom.core.registry import Registry
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.training.loop import train

RECORDS = Path(__file__).with_name("records") / "sweep.json"
RECIPE = {"sources": {"cross-entropy": 1, "hinton": 1, "pkt": 1, "attention": 1}}

# The side of the input, and options that make a large model small.
MODELS: dict[str, tuple[int, dict[str, Any]]] = {
    "torchvision:efficientnet_b0": (32, {}),
    "torchvision:googlenet": (32, {}),
    "torchvision:inception_v3": (75, {}),
    "torchvision:mnasnet0_5": (32, {}),
    "torchvision:mobilenet_v2": (32, {"width_mult": 0.25}),
    "torchvision:mobilenet_v3_small": (32, {}),
    "torchvision:regnet_y_400mf": (32, {}),
    "torchvision:resnet18": (32, {}),
    "torchvision:shufflenet_v2_x0_5": (32, {}),
    "torchvision:squeezenet1_1": (32, {}),
    "timm:beit_base_patch16_224": (32, {"img_size": 32, "embed_dim": 24, "depth": 2}),
    "timm:cait_xxs24_224": (32, {"img_size": 32, "embed_dim": 16, "depth": 2}),
    "timm:convnextv2_atto": (32, {"depths": [1, 1, 1, 1]}),
    "timm:deit_tiny_distilled_patch16_224": (32, {"img_size": 32, "depth": 2}),
    "timm:densenet121": (32, {"block_config": [1, 2, 2, 1]}),
    "timm:dla46_c": (32, {}),
    "timm:edgenext_xx_small": (32, {}),
    "timm:efficientformer_l1": (224, {"depths": [1, 1, 1, 2], "embed_dims": [8, 16, 16, 16]}),
    "timm:fastvit_t8": (32, {"layers": [1, 1, 1, 1]}),
    "timm:ghostnet_050": (32, {}),
    "timm:lcnet_035": (32, {}),
    "timm:levit_128s": (64, {"img_size": 64, "depth": [1, 1, 1]}),
    "timm:mixer_s32_224": (64, {"img_size": 64}),
    "timm:mobilenetv4_conv_small_035": (32, {}),
    "timm:mobilevit_xxs": (64, {}),
    "timm:pit_ti_224": (64, {"img_size": 64, "depth": [1, 1, 1]}),
    "timm:poolformer_s12": (32, {}),
    "timm:pvt_v2_b0": (32, {"depths": [1, 1, 1, 1]}),
    "timm:repvit_m0_9": (32, {"depth": [1, 1, 1, 1]}),
    "timm:starnet_s050": (32, {}),
    "timm:swin_tiny_patch4_window7_224": (64, {"img_size": 64, "embed_dim": 12, "depths": [1, 1, 2, 1]}),
    "timm:test_nfnet": (32, {}),
    "timm:vit_small_patch14_reg4_dinov2": (56, {"img_size": 56, "embed_dim": 24, "depth": 2, "num_classes": 0}),
    "timm:xcit_nano_12_p16_224": (32, {"depth": 2}),
    "transformers:convnext": (32, {"hidden_sizes": [8, 8, 16, 16], "depths": [1, 1, 1, 1]}),
}


def swept(name: str, registry: Registry, folder: Path, with_export: bool = True) -> dict[str, Any]:
    """What was found for one model. It raises if a step before the export goes wrong."""
    side, options = MODELS[name]
    torch.manual_seed(0)
    images = torch.rand(8, 3, side, side) * torch.rand(8, 3, 1, 1)
    dataset = TensorDataset(images, torch.arange(8) % 3)
    data = dataset_data(dataset, dataset, 0, 0, registry)
    student = {"model": name, "options": options}
    shared = {"train": {"epochs": 1, "batch_size": 8, "keep": "last"}, "runtime": {"precision": "fp32"}}
    settings = Settings(student=student | {"weights": folder / "start.safetensors"}, data={"augment": []}, **shared)
    experiment = Experiment(settings, registry, data)
    start = load_model(experiment.setup.source(Settings(student=student).student, "student", 10))
    save_weights(start.module, folder / "start.safetensors")

    experiment = experiment.with_teachers([experiment.teacher_specs[0].network()])
    network = train(experiment.students.job(load_recipe(RECIPE, registry))).network
    before, after = (next(x for x in each.parameters() if x.ndim == 4) for each in (start, network))
    _require(0 < (after - before).abs().max() < 0.1, "its first layer did not start from the file and take one step")
    _require({len(head.weight) for head in network.heads} == {3}, "a head was not replaced")

    with network.tapped(range(len(network.taps.maps))), torch.no_grad():
        outputs = network(images)
    _require([x.shape[1:] for x in outputs.maps] == list(network.shapes.maps), "its maps are not as found")
    _require(outputs.embedding.shape == (8, network.shapes.embedding), "its embedding is not as found")

    save_network(network, folder / "saved", data.classes)
    again = load_network(folder / "saved", registry, "student")
    _require(_logits(again, images).equal(outputs.logits), "its logits differ after reloading")
    as_teacher = _logits(LiveTeacher(again, settings.runtime).network, images)
    _require(torch.allclose(as_teacher, outputs.logits, 1e-3, 1e-3), "its logits differ as a teacher")
    record = {"size": side, "options": options, "parameters": network.footprint()[0], "heads": network.head_names}
    record |= {"maps": [tap.name for tap in network.taps.maps], "embedding": network.shapes.embedding}
    if with_export:
        record["not_exported"] = export(network.deployed, network.preprocess(images), folder / "saved")
    return record


@torch.no_grad()
def _logits(network: Network, images: torch.Tensor) -> torch.Tensor:
    return network(images).logits


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise RuntimeError(problem)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--no-export", action="store_true", help="leave out the slow part, and record nothing")
    arguments, registry, failures = parser.parse_args(), Registry(), 0
    for name in arguments.names:
        started = time.process_time()
        try:
            with tempfile.TemporaryDirectory() as folder:
                record = swept(name, registry, Path(folder), not arguments.no_export)
        except Exception as error:  # One model's failure is a result, and the others still run.
            record = {"failed": f"{type(error).__name__}: {error!s:.300}"}
        record |= {"cpu_seconds": round(time.process_time() - started, 1), "torch": torch.__version__}
        failures += bool(record.get("failed") or record.get("not_exported"))
        print(name, record, flush=True)
        if not arguments.no_export:
            add_records(RECORDS, {name: record})
    print(f"{len(arguments.names) - failures} of {len(arguments.names)} passed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
