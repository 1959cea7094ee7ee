"""An array or a tensor that was given to `predict`, as the pixels of one image."""

from typing import Any

import numpy as np
import torch

from stillroom.core.data.decode import BadImageError, PixelRange

_CHANNELS = (1, 2, 3, 4)
_SHAPES = "Give RGB or grey pixels of the shape (H, W, C), (C, H, W) or (H, W)"
_VALUES = "Give RGB or grey pixels that are not normalised: whole numbers from 0 to 255, or floats from 0 to 1"


def image_pixels(given: Any, pixel_range: PixelRange | None) -> np.ndarray:
    """Return (H, W, C) uint8, or float32 with one channel for an image that is deeper than 8 bits.

    `pixel_range` is that of a model which was trained on deep images. A form that could mean two things is refused.
    """
    if isinstance(given, torch.Tensor):
        given = (given.float() if given.is_floating_point() else given).detach().cpu().numpy()
    pixels = _channels_last(np.asarray(given))
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype.kind not in "iuf" or not np.isfinite(pixels).all():
        raise BadImageError(f"its {pixels.dtype} values are not all numbers. {_VALUES}")
    low, high, is_float = pixels.min(), pixels.max(), pixels.dtype.kind == "f"
    found = f"it is {pixels.dtype} from {low:.4g} to {high:.4g}"
    if pixel_range:
        black, white = pixel_range
        is_scaled = is_float and 0 <= low <= high <= 1 and white - black > 2
        if pixels.shape[2] > 1 or is_scaled or high < black or low > white:
            wanted = f"one channel from {black:g} to {white:g} as in its training images"
            raise BadImageError(f"{found}, with {pixels.shape[2]} channel(s). Give uint8, or {wanted}")
        return pixels.astype(np.float32)
    if is_float and 0 <= low <= high <= 1:
        return (255 * pixels.astype(np.float32)).round().astype(np.uint8)
    if 0 <= low <= high <= 255 and (pixels == pixels.round()).all():
        return pixels.astype(np.uint8)
    raise BadImageError(f"{found}. {_VALUES}")


def _channels_last(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 4 and len(pixels) == 1:  # An image processor returns a batch of one.
        pixels = pixels[0]
    if pixels.size and pixels.ndim == 2:
        return pixels[..., None]
    if pixels.size and pixels.ndim == 3 and pixels.shape[2] in _CHANNELS:
        return pixels
    if pixels.size and pixels.ndim == 3 and pixels.shape[0] in (1, 3):
        return pixels.transpose(1, 2, 0)
    raise BadImageError(f"it has the shape {pixels.shape}. {_SHAPES}, and several images as a list")
