"""Networks from settings, and their way to disk and back."""

from dataclasses import replace

import torch

from stillroom.core.compute.seeds import seeded
from stillroom.core.config.model_settings import TeacherSettings
from stillroom.core.config.settings import Settings
from stillroom.core.contracts.options import validate
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loading import load_model
from stillroom.core.models.saved import load_network, save_network
from stillroom.core.models.source import ModelSource
from stillroom.core.registry import Registry

REGISTRY = Registry()
NAMES = ("ant", "bee", "cat")


def assembled(will_train=False, names=NAMES, side=32, **settings):
    data_spec = DataSpec(len(names), (side, side), (0.4,) * 3, (0.2,) * 3, names, is_measured=True)
    return load_model(ModelSource(TeacherSettings(**settings), data_spec, REGISTRY, "teacher", will_train)).eval()


@torch.no_grad()
def logits(network, count=3):
    return network(torch.rand(count, 3, 32, 32, generator=torch.Generator().manual_seed(1))).logits


def reloaded(network, folder, names=NAMES):
    """It checks that the logits are the same."""
    save_network(network, folder, names)
    again = load_network(folder, REGISTRY, "teacher")
    torch.testing.assert_close(logits(again), logits(network))
    return again


def experiment_of(specimen, is_named=True, **settings):
    """For a search over a specimen's networks and data."""
    job = specimen.job()
    values = {"recipe": specimen.recipe, "train": {"epochs": specimen.epochs}, "runtime": job.runtime} | settings
    with seeded("student"):
        modules = {"student": job.build_student(None, 0).module} if is_named else {}
    experiment = Experiment(validate(Settings, values), specimen.registry, job.data, job.teachers, modules=modules)
    return replace(experiment, is_augment_fixed="augment" in settings.get("data", {}))
