import numpy as np
import pytest
import torch
from torch.nn import functional as F
from workshop import SHARED, needs_shared

from stillroom.core.data.class_names import prompts
from stillroom.core.teacher import name_checks
from stillroom.plugin import HeadData
from stillroom.plugins.tasks.head.one_class import fit_one_class


@pytest.mark.parametrize(
    "pair",
    [
        ("milk", "not_milk"),
        ("OK", "NotOK"),
        ("with_mask", "without_mask"),
        ("defect", "defect-free"),
        ("smoker", "nonsmoker"),
        ("Milch", "keine Milch"),
    ],
)
def test_a_class_and_its_negation_are_both_unclear(pair):
    found = name_checks.unclear_texts(prompts(["cat", *pair], {}), torch.eye(3))
    assert [*found] == [1, 2]


def test_names_that_only_hold_a_negation_or_a_catch_alls_letters_pass():
    names = ["no entry sign", "non-dairy creamer", "notebook", "book", "mother", "restaurant", "sugar-free gum", "gum"]
    names += ["other", "Others", "misc", "everything_else", "OtherFruit"]
    assert not name_checks.unclear_texts(prompts(names, {}), torch.eye(len(names)))
    assert [*name_checks.catch_alls(names)] == [8, 9, 10, 11, 12]


def test_rows_that_are_equal_or_empty_are_unclear():
    rows = torch.tensor([[1.0, 0], [2, 0], [0, 1], [0, 0]])
    found = name_checks.unclear_texts([["one"], ["two"], ["three"], ["four"]], rows)
    assert [*found] == [0, 1, 3]


def checked(*rows):
    """Each row is a number of images and their margins. An image is given to the name that fits it best."""
    margins = torch.cat([torch.tensor([each]).expand(count, -1) for count, each in rows]).float()
    return [*name_checks.unclear_on_images(margins, margins.argmax(1))]


def test_on_the_images_a_name_must_beat_a_neutral_text_and_differ_from_the_others():
    assert checked((30, [5, -3]), (30, [-3, 5])) == []
    assert checked((30, [5, -3]), (30, [-3, -1])) == [1]
    assert checked((60, [5, -3])) == [1]
    assert checked((30, [5.2, 5]), (30, [5, 5.2])) == [0, 1]


def test_a_long_list_may_have_absent_classes_and_a_weak_name_but_not_for_most_images():
    one_hot = torch.eye(40)
    assert checked(*((20, (5 * row).tolist()) for row in one_hot[:15]), (20, (one_hot[15] - 2).tolist())) == []
    assert checked(*((5, (row - 2).tolist()) for row in one_hot)) == [*range(40)]


@pytest.fixture(scope="module")
def siglip():
    from stillroom.core.errors import DownloadError
    from stillroom.plugins.models import hub
    from stillroom.plugins.models.text_towers import name_weights

    try:
        hub.model_folder(name := "google/siglip-base-patch16-224", None)
    except DownloadError:
        pytest.skip("SigLIP cannot be downloaded")
    found = np.load(SHARED / "reference/grocery_siglip.npz")
    images = torch.from_numpy(found["train"]).float()[::4]
    names = ["milk", "juice", "ok", "pass", "A+ grade", "A- grade", "दूध", "jalapeño"]
    rows = name_weights(name, None, prompts(names, {}) + [[text] for text in name_checks.NEUTRAL_TEXTS], images)
    labels = found["classes"][found["train_labels"][::4]]
    own = F.normalize(torch.from_numpy(found["text"]).float()) * rows[0].norm()
    return images, labels, dict(zip([*names, *found["classes"]], [*rows[:8], *own], strict=True)), rows[8:]


@needs_shared
@pytest.mark.slow
@pytest.mark.xdist_group("siglip names")
@pytest.mark.parametrize(
    ("names", "shown", "unclear"),
    [
        (None, [""], []),
        (["milk", "juice"], ["Milk", "Juice"], []),
        (["milk", "pass"], ["Milk", "Apple"], [1]),
        (["ok", "pass"], ["Milk", "Apple"], [0, 1]),
        (["A+ grade", "A- grade", "दूध", "jalapeño"], ["Milk"], [0, 1, 2]),
    ],
)
def test_siglip_on_groceries(siglip, names, shown, unclear):
    images, labels, rows, neutral = siglip
    names = names or sorted(set(labels))
    images = images[[any(word in label for word in shown) for label in labels]]
    weights = torch.stack([rows[name] for name in names])
    answers = fit_one_class(HeadData(images, torch.full((len(images),), -1), weights)).out_of_fold.argmax(1)
    found = name_checks.unclear_texts(prompts(names, {}), weights)
    found = found or name_checks.unclear_on_images(name_checks.name_margins(images, weights, neutral), answers)
    assert sorted(found) == unclear
