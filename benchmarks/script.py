"""What a user would write instead of running Stillroom: fine-tune a pretrained mobile network for some minutes.

    python benchmarks/script.py DATA WEIGHTS --minutes 20 --size 192

DATA has `train`, `validation` and `test` folders of class folders. The minutes start once the imports are done, and
all go to decoding and training: the rate follows the clock, and the scoring afterwards is free.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import timm
import torch
from PIL import Image
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms import v2


def read(folder: Path, classes: list[str]) -> tuple[list[Tensor], Tensor]:
    files = [(file, label) for label, name in enumerate(classes) for file in sorted((folder / name).glob("*"))]
    images = [v2.functional.pil_to_tensor(Image.open(file).convert("RGB")) for file, _ in files]
    return images, torch.tensor([label for _, label in files])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--model", default="tf_efficientnet_lite0")
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--size", type=int, default=192)
    parser.add_argument("--seed", type=int, default=0)
    args, started = parser.parse_args(), time.perf_counter()
    torch.manual_seed(args.seed)
    classes = sorted(path.name for path in (args.data / "train").iterdir())
    images, labels = read(args.data / "train", classes)
    model = timm.create_model(args.model)
    model.load_state_dict(load_file(args.weights))
    model.reset_classifier(len(classes))
    model.to(memory_format=torch.channels_last)
    mean, std = (torch.tensor(model.pretrained_cfg[key]).view(3, 1, 1) for key in ("mean", "std"))
    has_bf16 = any(flag in Path("/proc/cpuinfo").read_text() for flag in ("avx512_bf16", "amx_bf16"))

    def logits(batch: list[Tensor]) -> Tensor:
        pixels = ((torch.stack(batch) / 255 - mean) / std).contiguous(memory_format=torch.channels_last)
        with torch.autocast("cpu", torch.bfloat16, enabled=has_bf16):
            return model(pixels).float()

    head = list(model.get_classifier().parameters())
    trunk = [parameter for parameter in model.parameters() if all(parameter is not each for each in head)]
    optimizer = torch.optim.AdamW([{"params": trunk}, {"params": head}], fused=True)
    view = v2.Compose([v2.RandomResizedCrop(args.size, (0.35, 1)), v2.RandomHorizontalFlip()])
    batches = (rows for _ in itertools.count() for rows in torch.randperm(len(images)).split(32)[: len(images) // 32])
    steps = 0
    while (done := (time.perf_counter() - started) / (60 * args.minutes)) < 1:
        for group, peak in zip(optimizer.param_groups, (1e-3, 3e-3), strict=True):
            group["lr"] = peak * min(done / 0.1, (1 - done) / 0.9)
        rows = next(batches)
        F.cross_entropy(logits([view(images[row]) for row in rows]), labels[rows], label_smoothing=0.1).backward()
        optimizer.step()
        optimizer.zero_grad()
        steps += 1

    plain = v2.Compose([v2.Resize(round(args.size / 0.875)), v2.CenterCrop(args.size)])
    found = {"minutes": args.minutes, "size": args.size, "seed": args.seed, "epochs": 32 * steps / len(images)}
    model.eval()
    for split in ("validation", "test"):
        held, truth = read(args.data / split, classes)
        with torch.no_grad():
            answers = [logits(list(map(plain, held[at : at + 64]))).argmax(1) for at in range(0, len(held), 64)]
        found[split] = 100 * (torch.cat(answers) == truth).float().mean().item()
    print(json.dumps(found))


if __name__ == "__main__":
    main()
