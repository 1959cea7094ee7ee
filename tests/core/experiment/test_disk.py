import pytest
from workshop import ingest, write_photos

from stillroom.core.config.settings import Settings
from stillroom.core.experiment.disk import teacher_output_bytes
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.plan.dry_run import dry_run


@pytest.mark.parametrize("cache_gb", [12, 0.0002])
def test_the_estimate_is_what_training_then_stores(cache_gb, tmp_path, registry):
    data, *_ = ingest(write_photos(tmp_path / "photos"), tmp_path / "store")
    runtime = {"precision": "fp32", "cache_gb": cache_gb}
    settings = Settings(teacher={"model": "convnet"}, recipe="attention", train={"epochs": 3}, runtime=runtime)
    experiment, cache = dry_run(Experiment(settings, registry, data)), tmp_path / "cache"
    estimate = teacher_output_bytes(experiment, cache)
    Workspace(runtime, cache=cache).train(lambda: experiment.students.job(experiment.search.recipe))
    assert 0 < estimate == pytest.approx(sum(file.stat().st_size for file in cache.rglob("*.npy")), rel=0.05)
