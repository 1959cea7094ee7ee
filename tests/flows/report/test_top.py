"""The top of the report, and the whole page on a phone, for a made-up run with 81 classes of long names."""

import html
import re

import numpy as np
import pytest
from browser import chromium, page  # noqa: F401

from stillroom.core.contracts.options import merge
from stillroom.core.training.starts import START_NAMES
from stillroom.flows.report.advice import Advice
from stillroom.flows.report.mistakes import data_url
from stillroom.flows.report.page import Findings, History, render
from stillroom.flows.report.shipping import files_to_ship

NAMES = [f"Garant Ecological Lactose-free Medium Fat Milk {number}" for number in range(80)] + ["<i>`x`" + 60 * "y"]
ROLES = ["teacher", "teacher_2", *START_NAMES, "baseline", "student"]
FIGURES = {"top1": 71.76, "top5": 96.6, "balanced": 71.2, "parameters": 4_305_793, "size_mb": 17.32, "latency_ms": 7.3}
INT8 = {"top1": 71.36, "agreement": 99, "size_mb": 4.48, "latency_ms": 7.4}
CLASSES = [
    {"class": name, "training_images": 100, "test_images": 15} | dict.fromkeys(ROLES, 100 - number)
    for number, name in enumerate(NAMES)
]
METRICS = dict.fromkeys(ROLES, FIGURES) | {
    "metric": "top1",
    "score_kind": "accuracy",
    "exported": "student",
    "int8": FIGURES | INT8,
    "quantization": {"layers": 64, "float_layers": 3},
    "gain": {"top1": 8.1, "low": 5.6, "high": 10.6},
    "interval": {"low": 69.2, "high": 74.2},
    "test_images": 1243,
    "test_images_in_training": 0,
    "test_images_in_validation": 0,
}
TARGET = FIGURES | {"agreement": 100, "int8": INT8}
AGAINST = {"top1": 75, "difference": -3.2, "low": -5, "high": -1, "images": 1243, "fixed": 23, "broken": 63}
AGAINST["classes"] = [{"class": name, "images": 15, "score": 60, "against": 80} for name in NAMES]


def rendered(registry, **changes):
    metrics = merge(METRICS, changes)
    card = {"model": "timm:mobilenetv3_large_100.ra_in1k", "options": {}, "size": (192, 192), "cut": None, "neck": None}
    epoch = {"members": {"student": {"val_top1": 70}}}
    record = {"score_kind": "accuracy", "member": "student", "epoch": 1, "history": [epoch]}
    record |= {"metrics": {"val_top1": 70}, "settings": {"lr": 1 / 3000, "augment": ["flip", "trivial_augment"]}}
    data = {"warnings": [], "skipped_classes": [], "skipped_images": 0, "unlabeled": 0}
    data["images"] = {"train": 8100, "validation": 900, "test": 1243}
    search = {"trials": [], "score_kind": "accuracy", "before_start": [], "counts": {}}
    file = f"photos/test/{NAMES[-1]}/IMG_20270102_123456789.jpg"
    example = {"image": data_url(np.zeros((8, 8, 3), np.uint8)), "file": file, "truth": NAMES[:1]}
    examples = {"confusions": [(NAMES[79], NAMES[80], 9, 15)], "taken_for": {NAMES[79]: NAMES[80]}, "pictures": None}
    examples["disagreements"] = [example | {"teacher": NAMES[:1], "student": NAMES[-1:]}] * 4
    findings = Findings(
        metrics=metrics,
        metric="top1",
        titles=registry.task("classification").metrics.titles,
        models=dict.fromkeys(ROLES, card),
        student=record,
        baseline=record,
        classes=CLASSES,
        shipped=files_to_ship(metrics, registry.table("exporters")),
        changed_images={"fixed_images": [file], "broken_images": [file]},
        examples=examples,
        coverage={"student": [(50, 90), (100, 72)]},
    )
    return render(History(data, {"warnings": []}, search, "sources: {}", [], None, 10), findings)


def text_of(markup):
    return html.unescape(" ".join(re.sub(r"<[^>]*>", "", re.sub(r"</(dt|dd)>", " ", markup)).split()))


def test_the_top_names_the_file_and_the_weakest_classes_without_jargon(registry):
    markup = rendered(registry, timed_without_onnx=["teacher"])
    top = text_of(markup[markup.index("<header") : markup.index("</header>")])
    assert top.startswith("Ship export/model.int8.onnx score 71.4% size 4.5 MB an image, on this computer 7.4 ms")
    weakest = re.findall(r"<li><span>(.*?)</span> <strong>(\d+)%", markup)
    assert [(html.unescape(name), int(score)) for name, score in weakest] == [(NAMES[80 - n], 20 + n) for n in range(5)]
    assert f"Most often taken for {NAMES[80]}." in top
    assert not re.findall("(?i)baseline|distil|interval|top-1|latency|student|probe|validation", top)
    assert "<i>" not in markup
    assert "The teacher was timed without it" in markup


def test_the_figures_on_abstaining_say_what_they_rest_on(registry):
    abstention = {"test_images": 400, "negatives": 60, "negatives_refused": 85}
    student = {"coverage": 96, "selective_top1": 74}
    text = text_of(rendered(registry, student=student, abstention=abstention, validation_kind="accuracy"))
    assert "answers 96.0% of a random 400 of the test images, and its accuracy on those is 74.0%" in text
    assert "It refuses 85.0% of your 60 negatives" in text
    assert "probability under" not in text


LAYOUT_FAULTS = """() => {
  const faults = [], width = document.documentElement.clientWidth;
  for (const details of document.querySelectorAll("details")) details.open = true;
  if (document.documentElement.scrollWidth > width) faults.push("The page scrolls sideways.");
  const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), range = document.createRange();
  while (texts.nextNode()) {
    const node = texts.currentNode, box = node.parentElement.closest("td, th, dd, li, figure, body");
    range.selectNodeContents(node);
    if (range.getBoundingClientRect().right > box.getBoundingClientRect().right + 1) faults.push(node.data);
    for (const word of node.data.matchAll(/(?<=^|\\s)[\\w.,%]{2,12}(?=\\s|$)/g)) {
      range.setStart(node, word.index);
      range.setEnd(node, word.index + word[0].length);
      if (new Set([...range.getClientRects()].map(line => line.top)).size > 1) faults.push(`Split: ${word[0]}`);
    }
  }
  return faults;
}"""


def test_nothing_overflows_and_no_word_is_split_on_a_phone_or_a_desktop(registry, page):  # noqa: F811
    markup = rendered(registry, against=AGAINST, targets={"executorch": TARGET, "web": TARGET})
    page.set_content(markup)
    for width in (320, 390, 768, 1200):
        page.set_viewport_size({"width": width, "height": 844})
        assert (width, page.evaluate(LAYOUT_FAULTS)[:5]) == (width, [])
    assert page.inner_text("h1").startswith("Keep your earlier model")
    assert "3.2 points below your earlier model: it fixed 23 of the test images, and broke 63" in page.inner_text(
        "#top"
    )

    page.set_viewport_size({"width": 390, "height": 844})
    for layout, fault in (("auto", "The page scrolls sideways."), ("fixed", "Split: Teacher")):
        page.set_content(markup.replace("max-width: 56rem", "max-width: 0"))  # The check must see plain tables fail.
        page.add_style_tag(content=f"table {{ table-layout: {layout} }}")
        if layout == "fixed":
            page.add_style_tag(content="th, td { overflow-wrap: anywhere }")
        assert fault in page.evaluate(LAYOUT_FAULTS)


UNRUN = dict.fromkeys(("top1", "agreement", "latency_ms")) | {"size_mb": 5}


@pytest.mark.parametrize(
    ("changes", "paths"),
    [
        ({}, ["model.int8.onnx"]),
        ({"int8": {"top1": 1}}, ["model.int8.onnx"]),
        ({"int8": {"latency_ms": 20}}, ["model.onnx"]),
        ({"limit": {"latency_ms": 7.35}}, ["model.onnx"]),
        ({"int8": {"latency_ms": 20}, "limited_file": {"name": "model.int8.onnx"}}, ["model.int8.onnx"]),
        ({"int8": {"latency_ms": None}, "not_exported": {"model.onnx": ""}}, ["model.safetensors"]),
        ({"targets": {"onnx": TARGET | {"size_mb": None}}}, ["model.int8.onnx"]),
        (
            {
                "targets": {"coreml": UNRUN | {"int8": UNRUN}, "onnx": TARGET},
                "limited_file": {"name": "onnx/model.onnx"},
            },
            ["onnx/model.onnx", "coreml/model.mlpackage"],
        ),
    ],
)
def test_the_file_to_ship(registry, changes, paths):
    assert [file.path for file in files_to_ship(merge(METRICS, changes), registry.table("exporters"))] == paths


def steps(changes, student=None, labels=100, unlabeled=0, minutes=10):
    classes = [row | {"training_images": labels if row["student"] < 25 else 100} for row in CLASSES]
    classes = [row | {"student_agreement": row["student"]} for row in classes]
    metrics = merge(METRICS | {"targets": {"onnx": TARGET}}, changes)
    return Advice(metrics, classes, student or {}, unlabeled, minutes).steps()


@pytest.mark.parametrize(
    ("facts", "words"),
    [
        ({"changes": {"score_kind": "agreement"}}, "Label some test images"),
        ({"changes": {"interval": {"low": 50, "high": 90}}}, "only a rough guide"),
        ({"changes": {"against": AGAINST}}, "broken images"),
        (
            {"changes": {"teacher": {"top1": 85}}},
            "`runtime.minutes` above 10. There is more to learn from the teacher",
        ),
        ({"changes": {"teacher": {"top1": 85, "test_images": 32}}}, "scores 85.0% on 32 of the test images"),
        ({"changes": {"teacher": {"top1": 85}}, "minutes": None}, "`train.epochs` higher"),
        ({"changes": {}, "student": {"steps": 40, "planned_steps": 100}}, "Time ran out after 40%"),
        ({"changes": {"exported": "baseline", "teacher": {"top1": 60}}}, "Try a stronger `teacher.model`"),
        ({"changes": {"exported": "baseline", "teacher": {"top1": 74}}}, "`data.unlabeled`"),
        ({"changes": {"student_is_baseline": True, "teacher": {"top1": 85}}}, "Add images without labels"),
        (
            {"changes": {}, "labels": 6, "unlabeled": 2000},
            "have few. A typical class has 100. `stillroom review` picks",
        ),
    ],
)
def test_each_next_step_follows_from_its_own_fact(facts, words):
    (usual,) = steps({})
    assert usual.startswith("Check the labels of the weakest classes")
    assert words in steps(**facts)[0]
