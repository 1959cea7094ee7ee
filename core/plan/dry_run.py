"""The dry run: builds all that a run will need and trains nothing, so that a mistake shows at once."""

from dataclasses import dataclass, replace
from typing import Any

from stillroom.core.compute.runtime import Runtime
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.teacher import checked_network
from stillroom.core.plan.choosing import published_weights, without_unread_settings
from stillroom.core.search.driver import make_strategy
from stillroom.core.search.spec import SearchSpec
from stillroom.core.search.students import smallest_students
from stillroom.core.teacher.stored import StoredTeacher


def dry_run(experiment: Experiment) -> Experiment:
    """Return the experiment with its teachers as they are before any training, and under a limit the least student."""
    experiment.settings.export.check_labels(experiment.data.train.labeled)
    networks = [experiment.loaded_teachers.get(spec, checked_network) for spec in experiment.teacher_specs]
    untrained = experiment.with_unrun_teachers(networks)
    untrained = replace(untrained, fitting=smallest_students(untrained.students))
    make_strategy(untrained.search)
    return untrained


@dataclass(frozen=True)
class DryRun:
    """The dry run as a function whose result can be cached."""

    experiment: Experiment

    def key_parts(self) -> Any:
        return without_unread_settings(self.experiment), published_weights(self.experiment)

    def findings(self) -> dict[str, Any]:
        """Return the plan's `recipe` and its `implied` values, as plain data."""
        untrained = dry_run(self.experiment)
        device, precision = str(Runtime.choose(untrained.settings.runtime)).split()
        implied: dict[str, Any] = {"runtime": {"device": device, "precision": precision}}
        if untrained.teachers:
            kinds = ("stored" if isinstance(teacher, StoredTeacher) else "live" for teacher in untrained.teachers)
            implied["teacher"] = [{"outputs": kind} for kind in kinds]
        if untrained.settings.student.is_chosen:
            return {"recipe": None, "implied": implied}
        recipe = untrained.search.recipe
        implied["train"] = untrained.students.job(recipe).settings.model_dump(mode="json")
        return {"recipe": recipe.plain(), "implied": implied}


def checked_recipe(search: SearchSpec) -> dict[str, Any]:
    """Return the recipe that this search starts from, as plain data, or raise the error that it would meet."""
    make_strategy(search)
    return search.recipe.plain()
