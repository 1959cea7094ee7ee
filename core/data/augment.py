"""Augmented views. A view is a pure function of (seed, epoch, index), whatever batch it is drawn in."""

import math
import zlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from stillroom.core.contracts.augment_settings import AugmentSettings
from stillroom.core.data.store import Images


@dataclass(frozen=True)
class Views:
    images: Tensor
    """(N, C, H, W) in 0..1."""
    partners: np.ndarray
    """The index of the image mixed into each view, or the view's own."""
    share: np.ndarray
    """How much of each view is its own image: at least a half."""


@dataclass(frozen=True)
class _Draws:
    """Counter-based random numbers: one for each image and purpose, with no state to carry."""

    seed: int
    epoch: int
    indices: np.ndarray

    def __call__(self, purpose: str) -> np.ndarray:
        """Uniform in [0, 1), by the SplitMix64 mixing function."""
        state = self.indices.astype(np.uint64)
        for word in (self.seed, self.epoch, zlib.crc32(purpose.encode())):
            state = (state + np.uint64(0x9E3779B97F4A7C15)) ^ np.uint64(word * 0xD1342543DE82EF95 % 2**64)
            state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            state ^= state >> np.uint64(31)
        return (state >> np.uint64(11)) / 2.0**53


def to_view(pixels: np.ndarray, device: torch.device) -> Tensor:
    """(N, H, W, C) stored pixels as a channels-last float batch."""
    batch = torch.from_numpy(np.ascontiguousarray(pixels)).to(device, non_blocking=True).permute(0, 3, 1, 2)
    return batch.float().div_(255) if batch.dtype == torch.uint8 else batch.float()


@dataclass(frozen=True)
class Augmenter:
    images: Images
    count: int
    """Partners for mixing come from the first `count` images."""
    settings: AugmentSettings
    seed: int
    device: torch.device
    period: int | None = None

    def view_number(self, epoch: int) -> int:
        """Epochs with the same number show the same views."""
        if self.settings == AugmentSettings():
            return 0
        return epoch % self.period if self.period else epoch

    def __call__(self, epoch: int, indices: np.ndarray) -> Views:
        draw = _Draws(self.seed, self.view_number(epoch), indices)
        own = self._single(draw)
        if not (self.settings.mixup or self.settings.cutmix):
            return Views(own, indices, np.ones(len(indices), np.float32))
        partners = (draw("partner") * self.count).astype(np.int64)
        mask = self._mixing_mask(draw, own.shape[2], own.shape[3])
        other = self._single(_Draws(draw.seed, draw.epoch, partners))
        return Views(torch.lerp(other, own, self._column(mask)), partners, mask.mean((1, 2)))

    def _column(self, values: np.ndarray) -> Tensor:
        """Per-image numbers or masks, shaped to broadcast over a batch."""
        tensor = torch.from_numpy(values).to(self.device, torch.float32, non_blocking=True)
        return tensor.view(len(values), 1, *(values.shape[1:] or (1, 1)))

    def _single(self, draw: _Draws) -> Tensor:
        settings = self.settings
        pixels = self.images[draw.indices]
        if settings.crop or settings.flip:
            pixels = self._shift_and_flip(pixels, draw)
        batch = to_view(pixels, self.device)
        if settings.resized_crop or settings.rotation:
            batch = self._warp(batch, draw)
        if settings.grayscale and batch.shape[1] == 3:
            batch = torch.lerp(batch, luminance(batch), self._column(draw("gray") < settings.grayscale))
        if settings.autocontrast:
            low, high = batch.amin((2, 3), keepdim=True), batch.amax((2, 3), keepdim=True)
            stretched = torch.where(high > low, (batch - low) / (high - low), batch)
            batch = torch.lerp(batch, stretched, self._column(draw("contrast") < settings.autocontrast))
        return batch

    def _shift_and_flip(self, pixels: np.ndarray, draw: _Draws) -> np.ndarray:
        count, height, width, _ = pixels.shape
        rows, columns = round(height * self.settings.crop), round(width * self.settings.crop)
        padded = np.pad(pixels, ((0, 0), (rows, rows), (columns, columns), (0, 0)))
        windows = np.lib.stride_tricks.sliding_window_view(padded, pixels.shape[1:], (1, 2, 3))
        top = (draw("top") * (2 * rows + 1)).astype(int)
        left = (draw("left") * (2 * columns + 1)).astype(int)
        shifted = windows[np.arange(count), top, left, 0]
        flipped = draw("flip") < self.settings.flip
        shifted[flipped] = shifted[flipped].take(np.arange(width)[::-1], axis=2)
        return shifted

    def _warp(self, batch: Tensor, draw: _Draws) -> Tensor:
        """Resized crop and rotation as one resampling."""
        cut, aspect = self.settings.resized_crop, batch.shape[2] / batch.shape[3]
        area = 1 - cut * draw("area")
        stretch = (4 / 3) ** (2 * draw("stretch") - 1) if cut else 1
        width, height = np.sqrt(area * stretch).clip(max=1), np.sqrt(area / stretch).clip(max=1)
        angle = math.radians(self.settings.rotation) * (2 * draw("angle") - 1)
        cos, sin = np.cos(angle), np.sin(angle)
        rows = [
            [width * cos, -height * sin * aspect, (1 - width) * (2 * draw("x") - 1)],
            [width * sin / aspect, height * cos, (1 - height) * (2 * draw("y") - 1)],
        ]
        theta = torch.from_numpy(np.array(rows, np.float32).transpose(2, 0, 1)).to(self.device)
        grid = F.affine_grid(theta, list(batch.shape), align_corners=False)
        padding = "zeros" if self.settings.rotation else "border"
        return F.grid_sample(batch, grid, padding_mode=padding, align_corners=False)

    def _mixing_mask(self, draw: _Draws, height: int, width: int) -> np.ndarray:
        """(N, H, W): the weight of a view's own image at each pixel."""
        from scipy.special import betaincinv

        mixup, cutmix = self.settings.mixup, self.settings.cutmix
        boxed = draw("box") < (0.5 if mixup and cutmix else bool(cutmix))
        alpha = np.where(boxed, cutmix, mixup)
        # Drawing from the lower half of the symmetric Beta keeps the view's own image the main one.
        other = betaincinv(alpha, alpha, draw("share") / 2)

        def span(length: int, purpose: str) -> np.ndarray:
            extent = np.floor(length * np.sqrt(other))[:, None]
            start = np.floor(draw(purpose)[:, None] * (length - extent + 1))
            return (np.arange(length) >= start) & (np.arange(length) < start + extent)

        box = span(height, "box top")[:, :, None] & span(width, "box left")[:, None, :]
        return np.where(boxed[:, None, None], ~box, 1 - other[:, None, None]).astype(np.float32)


def luminance(rgb: Tensor) -> Tensor:
    """(N, 3, H, W) to (N, 1, H, W), with the weights of ITU-R BT.601."""
    return 0.299 * rgb[:, :1] + 0.587 * rgb[:, 1:2] + 0.114 * rgb[:, 2:]
