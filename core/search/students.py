"""The students that a search may choose among."""

from typing import Any

from stillroom.core.training.job_builder import JobBuilder

_NO_CHOICE: dict[str, Any] = {"model": None, "options": {}, "cut": None, "size": None, "start": None}


def other_students(builder: JobBuilder) -> dict[str, dict[str, Any]]:
    """Those beside the first that keep the limit; or for a named relative of the teacher, a start from its weights."""
    if builder.settings.student.is_chosen:
        return {name: _NO_CHOICE | dict(keys) for name, keys in list(builder.fitting.items())[1:]}
    members = list(builder.recipe.students.values())
    if not builder.teachers or any(member.start or member.cut for member in members):
        return {}
    relatives = (builder.heirs.is_relative(builder.student(member, 0)) for member in members)
    return {"from the teacher's weights": {"start": "teacher"}} if all(relatives) else {}
