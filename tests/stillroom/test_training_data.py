"""Datasets as users write them, and what is left when the data has been used."""

import random
import shutil
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler, TensorDataset
from torchvision import transforms
from torchvision.datasets import ImageFolder
from workshop import CLASSES, picture, write_photos

from stillroom import StillroomError
from stillroom._api.images import training_data
from stillroom.core.config.settings import Settings

LABELS = [n // 6 for n in range(18)]
PICTURES = [picture(label, n % 6) for n, label in enumerate(LABELS)]
TENSORS = torch.from_numpy(np.stack(PICTURES)).permute(0, 3, 1, 2) / 255
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs fork and /proc")


@pytest.fixture
def opened(registry):
    @contextmanager
    def open_data(train, validation=None, **data):
        with training_data(train, validation, Settings(data=data), registry) as (found, _):
            yield found

    return open_data


def whole(split):
    return split.images[np.arange(len(split.images))]


def brightest(split):
    """The class that each image really shows."""
    return (2 - whole(split).mean((1, 2)).argmax(1)).tolist()


class Rows(list):
    """What matters of a Hugging Face data set."""

    features = {"image": None, "label": SimpleNamespace(names=list(CLASSES))}


PAIRS = list(zip(PICTURES, LABELS, strict=True))
AS_PICTURES = {
    "PIL": [(Image.fromarray(image).convert("RGBA"), CLASSES[label]) for image, label in PAIRS],
    "Hugging Face": Rows({"image": Image.fromarray(image), "label": label, "id": 0} for image, label in PAIRS),
    "HWC arrays": [{"img": image, "target": np.str_(CLASSES[label])} for image, label in PAIRS],
    "CHW arrays": [(image.transpose(2, 0, 1), CLASSES[label]) for image, label in PAIRS],
}


@pytest.mark.parametrize("form", AS_PICTURES)
def test_a_dataset_of_pictures_gives_what_their_folder_gives(form, opened, tmp_path):
    with opened(AS_PICTURES[form]) as found, opened(write_photos(tmp_path, numbers=range(6))) as expected:
        assert (found.digest, found.classes, found.mean) == (expected.digest, CLASSES, expected.mean)


@pytest.mark.parametrize(
    "dataset",
    [
        DataLoader(TensorDataset(TENSORS, torch.tensor(LABELS)), 4, shuffle=True),
        [{"pixel_values": image[None], "labels": label} for image, label in zip(TENSORS, LABELS, strict=True)],
        list(zip(TENSORS.permute(0, 2, 3, 1).numpy(), torch.eye(3)[LABELS], strict=True)),
        TensorDataset(TENSORS, torch.tensor(LABELS).float()[:, None]),
    ],
    ids=["loader", "dicts", "HWC and one-hot", "float labels"],
)
def test_tensors_are_used_as_they_come(dataset, opened):
    with opened(dataset, dataset) as data:
        np.testing.assert_array_equal(whole(data.train), TENSORS.permute(0, 2, 3, 1))
        assert (data.train.labels.tolist(), data.task, data.mean) == (LABELS, "classification", (0, 0, 0))


def test_a_loader_stands_for_the_part_that_it_samples(opened):
    dataset = TensorDataset(TENSORS, torch.tensor(LABELS))
    with opened(*(DataLoader(dataset, sampler=SubsetRandomSampler(x)) for x in ([0, 1, 7, 17], [2, 8]))) as data:
        assert (data.train.labels.tolist(), sorted(data.validation.labels)) == ([0, 0, 1, 2], [0, 1])


@pytest.mark.parametrize("transform", [None, transforms.ToTensor()])
@pytest.mark.filterwarnings("ignore:No labelled training image")
def test_labels_follow_names_when_a_dataset_lacks_a_class(transform, opened, tmp_path):
    write_photos(tmp_path / "all", numbers=range(4))
    shutil.rmtree(write_photos(tmp_path / "fewer", numbers=[8, 9]) / "blue")
    every, fewer = (ImageFolder(tmp_path / name, transform) for name in ("all", "fewer"))
    for pair in ((every, Subset(fewer, [3, 0])), (fewer, every), (ConcatDataset([fewer, every]), None)):
        with opened(*pair) as data:
            assert data.classes == CLASSES
            assert all(split.labels.tolist() == brightest(split) for split in (data.train, data.validation))


@pytest.mark.filterwarnings("ignore:Left out 3 unlabelled")
def test_multi_hot_rows_make_a_multi_label_task(opened):
    rows = torch.tensor([[1, 0, 1], [0, 0, 0], [0, 1, 0]] * 5 + [[-1] * 3] * 3).float()
    with opened(*[TensorDataset(TENSORS, rows)] * 2) as data:
        assert (data.task, data.classes, data.train.labeled) == ("multi-label", ("0", "1", "2"), 15)
        assert data.train.labels.tolist() == rows.tolist()


def test_tensors_of_mixed_sizes_are_cut_at_the_centre(opened):
    wide = torch.zeros(1, 8, 24)
    wide[..., 8:16] = 1
    dataset = [(wide, 0), *zip(TENSORS, LABELS, strict=True)]
    with pytest.warns(UserWarning, match="cut to 16x16"), opened(dataset, dataset) as data:
        np.testing.assert_allclose(whole(data.train)[0], np.ones((16, 16, 3)), atol=1e-6)


class Jittered(torch.utils.data.Dataset):
    def __init__(self, as_picture=False, own=None, delay=0):
        self.as_picture, self.own, self.delay = as_picture, own, delay

    def __len__(self):
        return len(LABELS)

    def __getitem__(self, index):
        time.sleep(self.delay)
        noise = self.own.random() if self.own else (random.random() + np.random.rand() + torch.rand(()).item()) / 3
        return (PICTURES[index] * noise).astype(np.uint8) if self.as_picture else TENSORS[index] * noise, LABELS[index]


@contextmanager
def counting_children():
    before = set(psutil.Process().children())
    yield lambda: len(set(psutil.Process().children()) - before)
    assert set(psutil.Process().children()) <= before


@on_linux
@pytest.mark.parametrize("as_picture", [False, True])
@pytest.mark.slow
def test_random_transforms_stay_random_and_do_not_depend_on_the_workers(as_picture, opened):
    reads, state = [], random.getstate()
    for workers in (0, 2):
        with counting_children() as children, opened(Jittered(as_picture), workers=workers) as data:
            reads.append([whole(data.train), whole(data.train)])
            assert children() == workers
    np.testing.assert_array_equal(*reads)
    assert not np.array_equal(*reads[0])
    assert random.getstate() == state


@on_linux
@pytest.mark.slow
def test_only_a_slow_dataset_gets_workers_and_an_error_ends_them(opened, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda process: {0, 1})
    with counting_children() as children:
        with opened(Jittered()):
            assert children() == 0
        with pytest.raises(KeyError, match="2"), opened(ConcatDataset([Jittered(delay=0.02)] * 3)):
            raise KeyError(children())


@on_linux
def test_a_dataset_that_workers_would_change_is_read_without_them(opened):
    with tempfile.TemporaryFile() as file:
        holding = Jittered()
        holding.file = file
        for dataset, why in (
            (Jittered(own=random.Random(0)), "random generator"),
            (Subset(holding, range(18)), "file"),
        ):
            with counting_children() as children, pytest.warns(UserWarning, match=why), opened(dataset, workers=2):
                assert children() == 0


@on_linux
def test_no_file_is_mapped_when_the_folder_goes(opened, tmp_path, monkeypatch):
    def mapped():
        return Path("/proc/self/maps").read_text().count(str(tmp_path))

    def remove(folder, **options):
        at_removal.append(mapped())

    at_removal = []
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(shutil, "rmtree", remove)
    with opened(write_photos(tmp_path / "photos")) as data:
        kept = whole(data.train)
        assert mapped() == 2
    assert (at_removal, len(kept)) == ([0], 56)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ([{"photo": TENSORS[0], "label": 0}], "photo, label, is the image. Set data.image_column"),
        ([{"image": TENSORS[0], "breed": 0}], "Set data.label_column"),
        ([(TENSORS[0], torch.tensor([0.3, 0.7]))], "Label 0"),
        ([(TENSORS[0], 0), (PICTURES[0], 1)], "mix tensors with pictures"),
        ({"train": PAIRS, "test": PAIRS}, "holds the splits train, test"),
        (iter(PAIRS), "with a length"),
    ],
    ids=range(6),
)
def test_a_mistake_is_explained(dataset, message, opened):
    with pytest.raises(StillroomError, match=message), opened(dataset):
        pass
