import io
import struct
import sys

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageOps

from stillroom.core.data.decode import BadImageError, decode, upright_size

UPRIGHT = np.kron(np.array([[0, 80, 160], [240, 120, 40]], np.uint8), np.ones((16, 16), np.uint8))
TURNED = Image.fromarray(np.rot90(UPRIGHT)).convert("RGB")


def saved(image, kind, orientation=None, **options):
    if orientation:
        options["exif"] = Image.Exif()
        options["exif"][0x0112] = orientation
    content = io.BytesIO()
    image.save(content, kind, **options)
    return content.getvalue()


def heic():
    content, exif = io.BytesIO(), Image.Exif()
    exif[0x0112] = 6
    pillow_heif.from_pillow(TURNED).save(content, quality=95, exif=exif.tobytes())
    return content.getvalue()


def mistyped_jpeg():
    """Its resolution is text, where a fraction belongs."""
    tags = struct.pack("<HHII", 0x0112, 3, 1, 6) + struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    return saved(TURNED, "jpeg", exif=b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + bytes(4), quality=95)


@pytest.mark.parametrize("make", [mistyped_jpeg, heic, lambda: saved(TURNED, "avif", 6, quality=95)])
def test_photographs_from_phones_come_out_upright(make):
    content = make()
    assert upright_size(content) == UPRIGHT.shape
    np.testing.assert_allclose(decode(content, UPRIGHT.shape)[..., 0], UPRIGHT, atol=12)


@pytest.mark.parametrize("kind", ["png", "tiff"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_each_orientation_is_undone_as_pillow_does(kind, orientation):
    content = saved(TURNED, kind, orientation)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(content))))
    np.testing.assert_array_equal(decode(content, expected.shape[:2]), expected)


def test_heic_without_its_extra_names_it(monkeypatch):
    content = heic()
    with pytest.raises(BadImageError):
        decode(content[:-40], (4, 4))
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(BadImageError, match=r"stillroom\[heic\]"):
        decode(content, (4, 4))
