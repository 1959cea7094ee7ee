import csv
import shutil
from collections import defaultdict

import numpy as np
from PIL import Image
from scenes import save
from workshop import ingest, write_photos

from stillroom.core.data.near_copies import copy_groups


def frame(clip, number):
    """A camera pans over a scene, with noise."""
    scene = np.random.default_rng(clip).integers(30, 220, (6, 8, 3), np.uint8)
    view = np.asarray(Image.fromarray(scene).resize((64, 48), Image.Resampling.BILINEAR))[:, number : number + 48]
    return view + np.random.default_rng([clip, number]).integers(0, 12, view.shape, np.uint8)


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


def test_near_copies_in_given_splits_are_counted(tmp_path):
    for clip in range(12):
        save(tmp_path / f"set/train/{'ab'[clip % 2]}/{clip}.png", frame(clip, 0))
        save(tmp_path / f"set/val/{'ab'[clip % 2]}/{clip}.png", frame(clip + 50, 0))
        save(tmp_path / f"set/test/{'ab'[clip % 2]}/{clip}.png", frame(clip + 100 * (clip > 2), 1))
    (warning,) = ingest(tmp_path / "set", tmp_path / "store")[2]["warnings"]
    assert warning.startswith("3 of the test images have near copies in the training split")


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
    originals = generator.integers(0, 240, (2500, 256), np.uint8)
    thumbnails = np.concatenate([originals, originals + generator.integers(0, 16, originals.shape, np.uint8)])
    groups = copy_groups(thumbnails, np.arange(5000), (64, 64), in_sequence=True)
    assert np.mean(groups[:2500] == groups[2500:]) > 0.98
    assert len(set(groups[:2500])) == 2500
