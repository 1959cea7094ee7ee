"""An export knows the images that it has seen, and copies of them, and takes no other image for one."""

import io

import numpy as np
import pytest
from PIL import Image

from stillroom import StillroomError
from stillroom.core.data.decode import decode
from stillroom.core.data.store import Data, Split
from stillroom.core.export.seen_images import SeenImages

SIZE, NEW = (48, 48), b"an id of no image"


def photograph(number):
    patches = np.random.default_rng(number).integers(256, size=(12, 16, 3), dtype=np.uint8)
    return Image.fromarray(patches).resize((160, 120), Image.Resampling.BICUBIC)


def split_of(images, first_id):
    ids = np.arange(first_id, first_id + len(images), dtype=np.uint8)[:, None].repeat(16, 1)
    return Split(np.stack([decode(image, SIZE) for image in images]), np.zeros(len(images)), ids=ids)


def seen_in(images, test=None):
    return SeenImages.of(Data(split_of(images[:-2], 0), split_of(images[-2:], 100), (), (), (), None), test)


def test_copies_are_found_and_other_photographs_are_not():
    seen = seen_in(images := [photograph(number) for number in range(20)])
    assert seen.find(bytes([101] * 16), np.zeros((*SIZE, 3))) == ("validation", False)
    for number, image in enumerate(images):
        image.resize((80, 60)).save(file := io.BytesIO(), "JPEG", quality=60)
        assert seen.find(NEW, decode(file.getvalue(), SIZE)) == ("training" if number < 18 else "validation", True)
    assert not any(seen.find(NEW, decode(photograph(number), SIZE)) for number in range(20, 120))


def test_one_cameras_images_plain_colours_and_test_images_are_no_copies():
    scene, generator = np.asarray(photograph(0)), np.random.default_rng(0)
    frames = [(scene + generator.normal(0, 20, scene.shape)).clip(0, 255).astype(np.uint8) for _ in range(60)]
    seen = seen_in([Image.new("RGB", SIZE, "red"), *frames[:30]])
    assert not any(seen.find(NEW, decode(image, SIZE)) for image in (Image.new("RGB", SIZE, "blue"), *frames[30:]))
    images = [photograph(number) for number in range(9)]
    assert seen_in(images, test := split_of(images[:1], 200)).find(test.ids[0].tobytes(), test.images[0]) is None


def test_the_file_holds_only_for_the_weights_that_it_was_saved_with(tmp_path):
    (tmp_path / "model.safetensors").write_text("first")
    (seen := seen_in([photograph(number) for number in range(4)])).save(tmp_path)
    assert SeenImages.read(tmp_path) == seen
    (tmp_path / "model.safetensors").write_text("second")
    assert SeenImages.read(tmp_path) is None
    (tmp_path / "seen_images.json").write_text('{"version": 1}')
    with pytest.raises(StillroomError, match="damaged"):
        SeenImages.read(tmp_path)
