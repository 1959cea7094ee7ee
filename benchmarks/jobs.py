"""The desk and photo jobs, with their images decoded and their teachers fitted once, under build/bench."""

from pathlib import Path

from stillroom.core.config.params_file import load_settings
from stillroom.core.data.ingest import Sources, build_store
from stillroom.core.data.store import open_data
from stillroom.core.models.saved import load_network, save_network
from stillroom.core.training.job_builder import JobBuilder
from stillroom.core.training.loop import train
from stillroom.core.training.teacher_fitting import fit_teacher

WORK = Path(__file__).parents[1] / "build" / "bench"
FILES = {"desk": "desk-open.yaml", "photos": "photos.yaml"}


def untaught(shared: Path, name: str, *overrides: str) -> JobBuilder:
    settings, registry = load_settings(shared / FILES[name], overrides)
    if not (store := WORK / name / "data").exists():
        build_store(Sources.open(settings.data, registry), settings.data, store, with_test=False)
    return JobBuilder(settings, registry, open_data(store))


def taught(shared: Path, name: str, *overrides: str) -> JobBuilder:
    builder, folder = untaught(shared, name, *overrides), WORK / name / "teacher"
    (settings,) = builder.settings.teachers
    if not settings.finetune:
        return builder.with_teachers([builder.teacher_network(0)])
    if not folder.exists():
        fitted = fit_teacher(builder, 0, lambda tuning: train(tuning.job(builder)))
        save_network(fitted.network, folder, settings, builder.classes, None)
    return builder.with_teachers([load_network(folder, builder.registry, "teacher")])
