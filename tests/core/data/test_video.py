"""Videos as a source: which frames are kept, where they go, and what `predict` says of them."""

import csv
import io
import shutil
import sys
from collections import defaultdict
from pathlib import Path

import encoders
import numpy as np
import pytest
from exports import write_export
from growing import Growing, rows_of, save_image
from PIL import Image
from videos import scene, write_clip, write_video
from workshop import CLASSES, ingest, run_here, write_photos, write_project

from stillroom import StillroomError
from stillroom._cli import main
from stillroom.core.data import frames
from stillroom.core.data.decode import BadImageError
from stillroom.core.data.store import open_data
from stillroom.core.data.video import MOST_FRAMES, distinct_frames, every_frame
from stillroom.core.export.predict import listed_files
from stillroom.core.files import read_json, write_csv
from stillroom.flows.caching.cleaning import prune
from stillroom.flows.review.files import write_review


def splits_by_video(project):
    found = defaultdict(set)
    for file, split in project.splits.items():
        found[file.rpartition("/")[0]].add(split)
    return dict(found)


def test_a_frame_is_kept_if_it_differs_from_all_that_were_kept(tmp_path):
    noise = np.random.default_rng(0).integers(0, 8, (60, 48, 64, 3), np.uint8)
    seconds = [scene(0, number) for number in (0, 0, 1, 0, 2, 2)]
    video = write_video(tmp_path / "a.mp4", np.repeat(seconds, 10, 0) + noise, rate=10)
    kept = list(distinct_frames(video))
    assert [frame.time for frame in kept] == [0, 2, 4]
    assert np.abs(np.asarray(kept[1].image, int) - scene(0, 1)).mean() < 12


@pytest.mark.parametrize("keyframe_every", [2, 500])
def test_a_long_video_gives_a_limited_number_from_all_over_it(keyframe_every, tmp_path):
    video = write_video(tmp_path / "a.mp4", [scene(0, n) for n in range(500)], keyframe_every=keyframe_every)
    times = [frame.time for frame in distinct_frames(video)]
    assert (len(times), times[-1] > 248) == (MOST_FRAMES, True)


@pytest.mark.parametrize(("rotation", "turns"), [(-90, -1), (90, 1), (180, 2)])
def test_a_phones_rotation_is_applied(rotation, turns, tmp_path):
    video = write_video(tmp_path / "a.mov", [scene(0, 0)], rotation=rotation)
    for read in (distinct_frames, every_frame):
        (frame,) = read(video)
        assert np.abs(np.asarray(frame.image, int) - np.rot90(scene(0, 0), turns)).mean() < 12


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "mpeg4"), ("a.webm", "libvpx"), ("a.mts", "libx264")])
def test_other_containers_are_read_with_times_from_zero(name, codec, tmp_path):
    video = write_video(tmp_path / name, [scene(0, n) for n in range(4)], codec=codec)
    assert [frame.time for frame in distinct_frames(video)] == [0, 0.5, 1, 1.5]


def test_a_tag_that_is_not_utf8_does_not_stop_a_video(tmp_path):
    path = write_clip(tmp_path / "clip.mp4", 0, 0)
    content = path.read_bytes()
    assert b"VideoHandler" in content
    path.write_bytes(content.replace(b"VideoHandler", "VidéoHandler".encode("latin-1")).replace(b"Lavf", b"L\xe9vf"))
    assert len(list(every_frame(path))) == 6


def test_a_video_keeps_one_split_for_the_life_of_the_project(tmp_path, registry):
    project = Growing(tmp_path, registry)
    for label, name in enumerate(CLASSES):
        for number in range(5):
            write_clip(project.photos / name / f"{number}.mp4", label, number)
    assert project.run()["warnings"] == []
    first = splits_by_video(project)
    assert sorted(map(sorted, first.values())) == [["test"]] * 3 + [["train"]] * 9 + [["validation"]] * 3
    assert len(project.labels) == 90
    assert all(file.startswith(label) for file, label in project.labels.items())
    moved, trimmed, _ = (video for video, splits in first.items() if splits == {"test"})
    (project.photos / moved).rename(project.photos / "red/renamed.mp4")
    write_clip(project.photos / trimmed, CLASSES.index(trimmed.partition("/")[0]), 50)
    for number in range(5, 15):
        write_clip(project.photos / f"red/{number}.mp4", 2, number)
    project.run()
    first["red/renamed.mp4"] = first.pop(moved)
    assert splits_by_video(project).items() > first.items()
    assert {len(splits) for splits in splits_by_video(project).values()} == {1}


def test_the_only_video_of_a_class_is_not_parted_for_a_score(tmp_path, registry):
    project = Growing(tmp_path, registry)
    write_photos(project.photos, CLASSES[:2], range(10))
    write_clip(project.photos / "red/only.mp4", 2, 0, count=30)
    (warning,) = project.run()["warnings"]
    assert splits_by_video(project)["red/only.mp4"] == {"train"}
    assert warning.startswith("No image of the class red is held out")


def test_videos_are_read_loose_in_a_zip_as_unlabelled_and_as_negatives(tmp_path):
    photos = write_photos(tmp_path / "photos")
    write_clip(photos / "loose.MOV", 0, 0)
    write_clip(photos / "videos/a.mp4", 0, 1)
    write_clip(photos / "red/00.mov", 2, 2)  # A Live Photo's.
    more, negatives = write_clip(tmp_path / "more/a.mp4", 0, 3).parent, write_clip(tmp_path / "none.mp4", 0, 4)
    for source in (photos, shutil.make_archive(photos, "zip", photos)):
        data, _, summary = ingest(source, tmp_path / "store", unlabeled=more, negatives=negatives)
        assert (data.classes, summary["unlabeled"], len(data.negatives)) == (CLASSES, 18, 6)
        assert [line.partition(". ")[0] for line in summary["left_out"]] == ["Left out 1 video(s): red/00.mov"]


@pytest.mark.parametrize(
    ("options", "kept_share", "problem"),
    [({}, 0, "not a readable video"), ({}, 0.6, "not a readable video"), ({"movflags": "faststart"}, 0.6, "cut short")],
)
def test_a_damaged_video_is_reported_as_a_damaged_image_is(options, kept_share, problem, tmp_path):
    photos = write_photos(tmp_path / "photos", numbers=range(5))
    video = write_video(photos / "red/a.mp4", [scene(2, n) for n in range(20)], **options)
    video.write_bytes(video.read_bytes()[: int(kept_share * video.stat().st_size)])
    with pytest.raises(StillroomError, match=rf"Cannot read .*a\.mp4: it is {problem}.*data\.skip_bad"):
        ingest(photos, tmp_path / "store")
    summary = ingest(photos, tmp_path / "store", skip_bad=True)[2]
    assert (summary["skipped_images"], sum(summary["images"].values())) == (1, 15)


def test_a_playlist_under_a_videos_name_is_not_followed(tmp_path):
    write_clip(tmp_path / "other.mp4", 0, 0)
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(BadImageError, match="not a readable video"):
        list(every_frame(tmp_path / "list.mp4"))


def test_without_the_extra_a_video_is_left_out_with_a_warning(tmp_path, monkeypatch):
    photos = write_photos(tmp_path / "photos", numbers=range(5))
    write_clip(photos / "red/a.mp4", 2, 0)
    monkeypatch.setitem(sys.modules, "av", None)
    _, _, summary = ingest(photos, tmp_path / "store")
    (warning,) = summary["left_out"]
    assert warning.endswith("a.mp4. To read them: pip install 'stillroom[video]'")
    assert sum(summary["images"].values()) == 15
    assert len(listed_files([photos])) == 15
    with pytest.raises(StillroomError, match="pip install"):
        listed_files([photos / "red/a.mp4"])


def test_a_video_is_decoded_once_and_a_frames_label_outlasts_a_move_and_another_decoder(here, monkeypatch):
    data, teacher = {"source": "loose", "classes": list(CLASSES)}, {"model": "auto", "options": None}
    write_project(here, data=data, teacher=teacher, plugins=[encoders.__file__])
    for number in range(9):
        write_clip(here / f"loose/{CLASSES[number % 3]}-{number}.mp4", number % 3, number)
    decoded = []
    monkeypatch.setattr("stillroom.core.data.video._length", lambda video: decoded.append(video) or (3, 1))
    run_here(stages=["data"], tracked=False)
    write_review(run_here(stages=["data", "teacher"], tracked=False))
    assert len(decoded) == 9
    rows = [row | {"label": row["guess"]} for row in rows_of("labels/to_label.csv") if row["guess"]]
    assert all(Path(row["path"]).parent.name.startswith(row["guess"]) for row in rows)
    write_csv(here / "reviewed.csv", rows[:12], list(rows[0]))
    (here / "loose").rename(here / "moved")
    assert prune(here / ".stillroom", [])["video frames"] > 0
    monkeypatch.setattr(frames, "_QUALITY", 90)
    run_here("data.source=moved", stages=["data"], tracked=False)
    train = open_data(here / "artifacts/data").train
    labels = {
        f"h{image.tobytes().hex()}": CLASSES[x] for image, x in zip(train.ids, train.labels, strict=True) if x >= 0
    }
    assert labels == {row["content"]: row["label"] for row in rows[:12]}
    assert read_json(here / "artifacts/data/summary.json")["left_out"] == []


def test_predict_prints_each_frames_time_and_goes_on_after_a_damaged_video(here, registry, capsys):
    write_export(here / "export", registry, stored=(16, 16))
    write_video(here / "new/a.mp4", [scene(number // 2, number) for number in range(6)], rate=4)
    Image.fromarray(scene(1, 0)).save(here / "new/c.png")
    save_image(here / "still/a.png", 0)
    (here / "new/b.mp4").write_bytes(b"no video")
    with pytest.raises(SystemExit, match="2"):
        main(["predict", "export", "new"])
    printed = capsys.readouterr()
    expected = [("a.mp4", str(number / 4), CLASSES[number // 2]) for number in range(6)] + [("c.png", "", "green")]
    rows = csv.DictReader(io.StringIO(printed.out))
    assert [(Path(row["path"]).name, row["time"], row["class"]) for row in rows] == expected
    assert "b.mp4: it is not a readable video" in printed.err
    main(["predict", "export", "still"])
    assert capsys.readouterr().out.startswith("path,class,")
