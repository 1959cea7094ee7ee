import csv
import io
import shutil
from collections import defaultdict

import numpy as np
import pytest
from PIL import Image
from scenes import save
from workshop import SHARED, ingest, needs_shared, write_photos

from stillroom.core.data.decode import decode
from stillroom.core.data.near_copies import find_near_copies, thumbnail
from stillroom.core.data.splits import hold_out_groups


def frame(clip, number):
    """A camera pans over a scene, with noise."""
    scene = np.random.default_rng(clip).integers(30, 220, (6, 8, 3), np.uint8)
    view = np.asarray(Image.fromarray(scene).resize((64, 48), Image.Resampling.BILINEAR))[:, number : number + 48]
    return view + np.random.default_rng([clip, number]).integers(0, 12, view.shape, np.uint8)


def near_copies(images):
    thumbnails = np.stack([np.frombuffer(thumbnail(pixels), np.uint8) for pixels in images])
    return find_near_copies(thumbnails, np.arange(len(images)), lambda rows: [images[rows]], images.shape[1:3], True)


def splits_of(store):
    return {row["file"]: row["split"] for row in csv.DictReader((store / "splits.csv").read_text().splitlines())}


def test_the_frames_of_a_clip_stay_in_one_split(tmp_path):
    for clip in range(20):
        for number in range(6):
            save(tmp_path / f"set/{'ab'[clip % 2]}/{number}-{clip}.jpg", frame(clip, number))
    summary, by_clip = ingest(tmp_path / "set", tmp_path / "store")[2], defaultdict(set)
    for file, split in splits_of(tmp_path / "store").items():
        by_clip[file.partition("-")[2]].add(split)
    assert ({*map(len, by_clip.values())}, summary["warnings"]) == ({1}, [])
    assert min(summary["images"].values()) >= 6


def test_near_copies_in_given_splits_are_counted_and_leave_training(tmp_path):
    for clip in range(12):
        save(tmp_path / f"set/train/{'ab'[clip % 2]}/{clip}.png", frame(clip, 0))
        save(tmp_path / f"set/val/{'ab'[clip % 2]}/{clip}.png", frame(clip + 50, 0))
        save(tmp_path / f"set/test/{'ab'[clip % 2]}/{clip}.png", frame(clip + 100 * (clip > 2), 1))
    (warning,) = ingest(tmp_path / "set", tmp_path / "store")[2]["warnings"]
    assert warning.startswith("3 of the test images have near copies in the training split")
    trained = {file for file, split in splits_of(tmp_path / "store").items() if split == "train"}
    assert trained == {f"set/train/{'ab'[clip % 2]}/{clip}.png" for clip in range(3, 12)}


def test_copies_of_held_out_images_leave_training(tmp_path):
    for split, numbers in (("train", range(12)), ("val", range(11, 15)), ("test", [0, 1, 20, 21])):
        write_photos(tmp_path / "set" / split, numbers=numbers)
    data, test, summary = ingest(tmp_path / "set", tmp_path / "store")
    assert (len(data.train), len(data.validation), len(test)) == (27, 12, 12)
    assert not {*map(bytes, data.train.ids)} & {*map(bytes, [*data.validation.ids, *test.ids])}
    assert [warning[:24] for warning in summary["warnings"]] == ["3 of the validation imag", "6 of the test images are"]


def test_a_given_split_that_repeats_the_training_images_is_made_anew(tmp_path):
    for split in ("train", "val"):
        write_photos(tmp_path / "set" / split)
    data, test, summary = ingest(tmp_path / "set", tmp_path / "store")
    assert (
        len({*map(bytes, [*data.train.ids, *data.validation.ids, *test.ids])}) == sum(summary["images"].values()) == 60
    )
    assert summary["warnings"][0].startswith("Left out the source's validation split")


@needs_shared
def test_motorbikes_on_white_are_not_copies_but_a_smaller_jpeg_of_each_is():
    images = [decode(path, (224, 224)) for path in sorted(SHARED.glob("data/caltech101/train/[Mm]otorbikes/*"))]
    for pixels in images[:20]:
        Image.fromarray(pixels).resize((112, 112)).save(content := io.BytesIO(), "JPEG", quality=50)
        images.append(decode(content.getvalue(), (224, 224)))
    found = near_copies(np.stack(images))
    assert (len(set(found.groups[:20])), found.pairs.T.tolist()) == (20, [[n, n + 20] for n in range(20)])


@pytest.mark.parametrize("sizes", [(18, 1, 1), (10, 9, 1), (7, 7, 6)])
def test_no_grouping_starves_a_class(sizes):
    groups = np.repeat(np.arange(3), sizes)
    for seed in range(30):
        ids = np.random.default_rng(seed).integers(256, size=(20, 16), dtype=np.uint8)
        held = hold_out_groups(np.zeros(20, int), ids, groups, 0.4, seed)
        assert 0 < held.sum() <= 10
        assert not set(groups[held]) & set(groups[~held])


def test_one_clip_for_each_class_is_parted_and_said_to_flatter(tmp_path):
    for clip in range(4):
        for number in range(8):
            save(tmp_path / f"set/{clip}/{number}.png", frame(clip, number))
    assert "test images have near copies" in ingest(tmp_path / "set", tmp_path / "store")[2]["warnings"][-1]


def test_copies_stay_together_and_one_under_two_classes_is_named(tmp_path):
    photos = write_photos(tmp_path / "set")
    for path in list(photos.glob("*/*")):
        shutil.copy(path, path.with_name(f"copy of {path.name}"))
    shutil.copy(photos / "red/03.png", photos / "blue/stray.png")
    (warning,) = ingest(photos, tmp_path / "store")[2]["warnings"]
    assert all(words in warning for words in ("1 image(s) stand under two classes", "blue/stray.png", "03.png"))
    splits = splits_of(tmp_path / "store")
    assert all(split == splits[file.replace("copy of ", "")] for file, split in splits.items())


def test_most_copies_are_found_among_too_many_images_to_compare_all():
    generator = np.random.default_rng(0)
    originals = generator.integers(0, 240, (2500, 32, 32, 1), np.uint8)
    copies = originals + generator.integers(0, 16, originals.shape, np.uint8)
    groups = near_copies(np.concatenate([originals, copies]).repeat(3, 3)).groups
    assert np.mean(groups[:2500] == groups[2500:]) > 0.98
    assert len(set(groups[:2500])) == 2500
