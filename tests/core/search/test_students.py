from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensors import REGISTRY
from workshop import ingest, write_photos

from stillroom import StillroomError
from stillroom._specimens import Specimen
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.export.measure import costs
from stillroom.core.search.baseline import is_usual_baseline, matched_baseline
from stillroom.core.search.driver import failure, make_strategy
from stillroom.core.search.obstacles import obstacle
from stillroom.core.search.students import fitting_students, largest_that_fits, other_students, smallest_students
from stillroom.core.training.job_builder import JobBuilder


def limited(**student):
    return replace(Specimen("hinton", REGISTRY).builder(student=student), own_student=None)


@given(st.floats(0.05, 0.9), st.floats(1.2, 20), st.floats(0.7, 1.5))
def test_the_share_that_is_found_fits_and_wastes_little(least, most, bend):
    def load(share):
        return least + (most - least) * share**bend

    assert 0.9 <= load(largest_that_fits(load, 12)) <= 1


def test_cuts_and_listed_models_that_keep_the_limit_are_weighed():
    listed = [{"model": "convnet", "options": {"width": 0.25}}, "resnet8"]
    builder = limited(limit={"parameters": 4000}, candidates=listed)
    builder = replace(builder, fitting=fitting_students(builder))
    assert list(builder.fitting) == ["the teacher cut at 16x24 px", "convnet width 0.25 at 16x24 px"]
    context = make_strategy(builder).context
    assert 2500 < context.parameters(context.recipe) <= 4000
    (other,) = context.students.values()
    assert context.parameters(context.recipe.with_students(other)) < 1500
    assert "limit" in obstacle(builder, load_recipe("simkd", REGISTRY))


def test_a_limit_on_the_file_is_kept():
    builder = limited(limit={"size_mb": 0.02})
    builder = replace(builder, fitting=fitting_students(builder))
    assert 0.01 < costs(builder.dry_run(builder.recipe).students[0])["size_mb"] <= 0.02


@pytest.mark.parametrize(
    ("student", "message"),
    [
        ({"limit": {"parameters": 50}}, r"nothing meets parameters 50\. The smallest .* parameters \d"),
        ({"limit": {"latency_ms": 1e-5}}, r"nothing meets latency_ms 1e-05\. The smallest"),
        ({"model": "resnet8", "limit": {"parameters": 5000}}, r"the student has parameters 78,042"),
        ({"model": "auto"}, "needs a `limit`"),
    ],
)
def test_a_limit_that_cannot_be_kept_is_refused(student, message):
    with pytest.raises(StillroomError, match=message):
        smallest_students(limited(**student))


def test_the_baseline_gets_all_that_needs_no_teacher():
    builder = Specimen("hinton", REGISTRY).builder()
    assert is_usual_baseline(builder, matched_baseline(builder, builder.recipe, "student"))
    changes = {"train": {"optimizer": "muon", "lr": 0.3}, "augment": ["flip"]}
    recipe = builder.recipe.updated(changes).with_students({"cut": {"keep": 0.5}})
    job = builder.baseline_job(matched := matched_baseline(builder, recipe, "student"))
    assert not is_usual_baseline(builder, matched)
    assert (job.is_taught, job.origin, job.settings.lr, job.augmentation.flip) == (False, "fresh", 0.3, 0.5)
    fresh, cut = (builder.student(each.students["student"], 0).module[0][0].weight for each in (matched, recipe))
    assert fresh.shape == cut.shape
    assert not (fresh == cut).any()


def test_only_the_machines_faults_end_a_search():
    assert failure(NotImplementedError("no such operator on this device")).startswith("Failed. NotImplementedError")
    assert failure(RuntimeError("CUDA out of memory")) == "Out of memory."
    assert failure(OSError("disk full")) is None


@pytest.mark.parametrize(
    ("values", "name", "start", "other"),
    [
        ({}, "standard-no-maps", "teacher", {"start": "own"}),
        ({"student": {"size": 64}, "recipe": "hinton"}, "hinton", None, {"start": "teacher"}),
        ({"student": {"model": "resnet8"}}, "standard", None, None),
    ],
)
def test_by_default_a_relative_starts_from_the_teachers_weights(values, name, start, other, registry, tmp_path):
    data = ingest(write_photos(tmp_path / "photos"), tmp_path / "store")[0]
    own = JobBuilder(Settings.model_validate(values), registry, data)
    own = own.with_teachers([own.teacher_network(0)])
    assert (own.recipe.name, own.recipe.students["student"].start) == (name, start)
    assert next(iter(other_students(own).values()), None) == other
    assert own.baseline_job().origin == "fresh"
