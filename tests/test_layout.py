"""Rules of the source's layout that import-linter cannot check."""

import ast

from workshop import ROOT

TASKS = {"classification", "multi-label", "segmentation", "detection"}


def questions_about_the_task(source):
    """The lines that compare something with a task's name, or test for a task's class.

    A source's `suits` is left out: the plugin contract has it declare there, by name, the tasks that it is made for.
    """
    pending = [ast.parse(source)]
    while pending:
        node = pending.pop(0)
        pending += [] if getattr(node, "name", "") == "suits" else ast.iter_child_nodes(node)
        names_one = isinstance(node, ast.Compare) and any(getattr(x, "value", 0) in [*TASKS] for x in ast.walk(node))
        is_test = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        if names_one or (is_test and any(word in ast.unparse(node.args[1]) for word in ("Task", "Dense", "Adapter"))):
            yield node.lineno


def test_only_the_tasks_ask_which_task_it_is():
    assert [*questions_about_the_task("task in ('a', 'detection')\nisinstance(task, DenseTask)")] == [1, 2]
    files = [file for name in ("core", "plugins", "flows", "stillroom") for file in (ROOT / name).rglob("*.py")]
    # A reader gives labels of some kind, so it must know which kind `data.task` asks for.
    files = [
        file for file in files if not any(file.is_relative_to(ROOT / "plugins" / x) for x in ("tasks", "datasets"))
    ]
    assert [f"{file}:{line}" for file in files for line in questions_about_the_task(file.read_bytes())] == []
