"""`distill` and `stillroom run` are one pipeline with two executors."""

import backbones
import encoders
import pytest
import torch
from safetensors.torch import load_file
from workshop import give_mlflow_database, shell, write_photos

from stillroom import distill
from stillroom.core.files import dump_yaml, read_json

JOB = {
    "teacher": {"model": "colours"},
    "student": {"model": "auto"},
    "search": {"strategy": "portfolio", "options": {"recipes": ["hinton", {"base": "dkd", "train": {"lr": 0.01}}]}},
    "train": {"epochs": 2, "batch_size": 8},
    "runtime": {"device": "cpu", "precision": "fp32", "threads": 1},
    "export": {"model": "best"},
    "plugins": [encoders.__file__, backbones.__file__],
}


@pytest.mark.slow
def test_the_same_job_gives_the_same_weights_through_distill_and_stillroom_run(here):
    """The job has a student that the plan chooses, a frozen teacher, a search, and a baseline that may win."""
    for split, numbers in (("train", range(12)), ("val", range(12, 16)), ("test", range(16, 20))):
        write_photos(here / "photos" / split, numbers=numbers, size=(24, 24))
    (here / "params.yaml").write_text(dump_yaml(JOB | {"data": {"source": "photos"}}))
    give_mlflow_database(here)
    shell("stillroom run", here)
    with pytest.warns(UserWarning, match="could not be downloaded"):
        result = distill("auto", "auto", "photos", recipe="auto", settings=JOB)
    exported = load_file("artifacts/export/model.safetensors")
    torch.testing.assert_close(result.student.state_dict(), exported, rtol=0, atol=0)
    assert len(read_json(here / "artifacts/search/record.json")["trials"]) >= 2
