"""Class names that the teacher cannot tell apart."""

import encoders
import pytest
from PIL import Image
from workshop import give_mlflow_database, picture, run_here, write_project

from stillroom import StillroomError
from stillroom.flows.check import findings
from stillroom.flows.pipeline import run_review
from stillroom.flows.project import Project


def test_a_run_stops_for_unclear_names_and_review_gets_the_labels_with_which_it_goes_on(here):
    data = {"source": "loose", "classes": ["red", "not_red"]}
    write_project(here, data=data, teacher={"model": "auto", "options": None}, plugins=[encoders.__file__])
    (here / "loose").mkdir()
    for number in range(40):
        Image.fromarray(picture(2 * (number % 2), number)).save(here / f"loose/{number}.png")
    stops = pytest.raises(StillroomError, match=r"(?s)red, not_red: .*negation.*data\.descriptions.*stillroom review")
    with stops:
        list(findings(Project.open(None)))
    with stops:
        run_here(tracked=False)
    assert not list(here.glob(".stillroom/teacher-outputs/images/*"))

    give_mlflow_database(here)
    run_review(Project.open(None))
    assert list(here.rglob("to_label.csv"))
    with stops:  # The teacher's stage is cached by now.
        run_here(tracked=False)
    assert not (here / "artifacts/baseline").exists()

    rows = "".join(f"{here}/loose/{number}.png,{('not_red', 'red')[number % 2]}\n" for number in range(12))
    (here / "mine.csv").write_text(f"path,label\n{rows}")
    run_here("data.labels=mine.csv", stages=["data", "teacher"], tracked=False)
