"""An image keeps its split, and a label its image, whatever happens to the project."""

import random
import shutil
from collections import Counter

import pytest
from growing import Growing, class_of, save_image
from workshop import CLASSES, write_photos

from stillroom import StillroomError
from stillroom.core.data.store import open_test


class History:
    """Does at random what users do, and keeps its own account of what is where."""

    def __init__(self, project, seed):
        self.project, self.random = project, random.Random(seed)
        self.files, self.removed, self.labels, self.splits, self.rows = {}, [], {}, {}, []
        self.count = 0

    def _free_name(self, folder="."):
        """From few names, so that those of moved and removed images are used again."""
        names = (f"{folder}/{n}.png".removeprefix("./") for n in range(len(self.files) + 5))
        return self.random.choice([name for name in names if name not in self.files.values()])

    def _some(self):
        return self.random.sample(sorted(self.files), self.random.randint(1, len(self.files) // 3))

    def _move(self, number, folder):
        name = self._free_name(folder)
        (self.project.photos / folder).mkdir(exist_ok=True)
        shutil.move(self.project.photos / self.files[number], self.project.photos / name)
        self.files[number] = name

    def _folder(self, number):
        return self.files[number].rpartition("/")[0] or "."

    def add(self, count=None):
        for _ in range(count or self.random.randint(1, 20)):
            self.count += 1
            self.files[self.count] = self._free_name()
            save_image(self.project.photos / self.files[self.count], self.count)

    def label_in_the_table(self):
        """Half of the rows have only a path. The others have an id, as the review page writes them."""
        for number in self._some():
            file, label = self.files[number], self.random.choice(CLASSES)
            has_id = self.random.random() < 0.5 or any(row[0] == f"photos/{file}" for row in self.rows)
            self.rows.append((f"photos/{file}", label, self.project.ids[file] if has_id else ""))
            self.labels[number] = label
        latest = {row[2] or row[0]: row for row in self.rows}
        self.rows = [row for row in self.rows if latest[row[2] or row[0]] is row]
        self.project.write("reviewed.csv", *self.rows, columns=("path", "label", "content"))

    def label_by_folder(self):
        for number in self._some():
            self._move(number, class_of(number))

    def rename(self):
        for number in self._some():
            self._move(number, self._folder(number))

    def remove(self):
        for number in self._some()[: len(self.files) - 30]:
            (self.project.photos / self.files.pop(number)).unlink()
            self.removed.append(number)

    def put_back(self):
        while self.removed:
            number = self.removed.pop()
            self.files[number] = self._free_name()
            save_image(self.project.photos / self.files[number], number)

    def run_and_check(self):
        summary = self.project.run()
        expected = {}
        for number, file in self.files.items():
            assert self.splits.setdefault(number, self.project.splits[file]) == self.project.splits[file]
            if label := self.labels.get(number) or self._folder(number).strip("."):
                expected[file] = label
        for split, counts in summary["class_counts"].items():
            own = {file: label for file, label in expected.items() if self.project.splits[file] == split}
            assert counts == [Counter(own.values())[name] for name in CLASSES]
            if split == "train" or summary["scored_on_labels"][split]:
                assert own.items() <= self.project.labels.items()


@pytest.mark.parametrize("seed", range(8))
def test_no_image_changes_its_split_and_no_label_its_image(seed, tmp_path, registry):
    history = History(Growing(tmp_path, registry, classes=list(CLASSES)), seed)
    history.add(45)
    if seed % 2:
        history.label_by_folder()
    history.run_and_check()
    changes = [history.add, history.label_by_folder, history.rename, history.remove, history.put_back]
    for _ in range(8):
        if history.random.random() < 0.5:
            history.label_in_the_table()
        else:
            for change in history.random.sample(changes, 2):
                change()
        history.run_and_check()
    assert set(history.splits.values()) == {"train", "validation", "test"}


def test_a_test_split_is_scored_on_its_labels_once_they_are_enough_and_grows_with_new_images(tmp_path, registry):
    project = Growing(tmp_path, registry, 120, classes=list(CLASSES))
    project.run()
    held = [file for file, split in project.splits.items() if split == "test"]
    trained = [file for file, split in project.splits.items() if split == "train"]
    for count, expected in ((3, (len(held), 0)), (10, (10, 10))):
        project.write("reviewed.csv", *[(file, class_of(int(file[:-4]))) for file in held[:count] + trained[:70]])
        assert project.run()["images"]["test"] == len(held)
        assert (len(test := open_test(project.store)), test.labeled) == expected
    for number in range(120, 200):
        save_image(project.photos / f"{number}.png", number)
    assert project.run()["images"]["test"] - len(held) == pytest.approx(16, abs=8)


def test_a_new_class_is_held_out_too_and_small_classes_keep_their_splits(tmp_path, registry):
    project = Growing(tmp_path, registry)
    write_photos(project.photos, CLASSES[:2], range(5))
    project.run()
    before = project.splits
    write_photos(project.photos, numbers=range(5, 11))
    assert project.run()["class_counts"]["test"][2] > 0
    assert before.items() < project.splits.items()


def test_the_sources_own_unlabelled_test_split_stays_when_labels_come(tmp_path, registry):
    project = Growing(tmp_path, registry, classes=list(CLASSES))
    for number in range(60):
        save_image(project.photos / f"{'test' if number < 15 else 'train'}/{number}.png", number)
    project.run()
    before = project.splits
    project.write("reviewed.csv", *[(f"{number}.png", class_of(number)) for number in range(15, 55)])
    project.run()
    assert (project.splits, before["test/0.png"]) == (before, "test")


def test_another_seed_draws_anew_and_the_old_splits_come_back(tmp_path, registry):
    project = Growing(tmp_path, registry, 40, classes=list(CLASSES))
    project.run()
    before = project.splits
    project.write("reviewed.csv", *[(f"{number}.png", class_of(number)) for number in range(18)])
    project.run(split_seed=5)
    assert project.splits != before
    project.run()
    assert project.splits == before


def test_a_damaged_record_is_not_replaced(tmp_path, registry):
    (tmp_path / "splits.lock").write_text('{"version": 1}')
    with pytest.raises(StillroomError, match=r"splits\.lock is damaged"):
        Growing(tmp_path, registry, 10).run()
