"""Rules of the source's layout that import-linter cannot check."""

import ast
import graphlib
import importlib
import pkgutil
from dataclasses import dataclass

import pytest
from workshop import ROOT

from stillroom.core import contracts
from stillroom.core.contracts.data_settings import DataSettings

TASKS = {"classification", "multi-label", "segmentation", "detection"}
PACKAGES = {
    "core": "stillroom.core",
    "plugins": "stillroom.plugins",
    "flows": "stillroom.flows",
    "stillroom": "stillroom",
}
MOST_MEMBERS = 25


def questions_about_the_task(source, may_declare=False):
    """The lines that compare something with a task's name, or test for a task's class.

    With `may_declare`, a source's `suits` is left out: it declares there, by name, the tasks that it is made for.
    """
    pending = [ast.parse(source)]
    while pending:
        node = pending.pop(0)
        pending += [] if may_declare and getattr(node, "name", "") == "suits" else ast.iter_child_nodes(node)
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
    found = {
        file: [*questions_about_the_task(file.read_bytes(), file.is_relative_to(ROOT / "plugins"))] for file in files
    }
    assert {file: lines for file, lines in found.items() if lines} == {}


def questions_about_shapes(source):
    """The lines that could tell the task from shapes: by `Shapes.scores`, or by the rank of labels or logits."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and node.attr == "scores" and ast.unparse(node.value).endswith("shapes"):
            yield node.lineno
        if isinstance(node, ast.Compare):
            ranks = [x.value for x in ast.walk(node) if isinstance(x, ast.Attribute) and x.attr == "ndim"]
            if any(ast.unparse(x).endswith(("labels", "targets", "logits")) for x in ranks):
                yield node.lineno


def test_no_shape_tells_the_pipeline_which_task_it_is():
    assert [*questions_about_shapes("if x.shapes.scores: pass\ny = data.labels.ndim == 1\nx.ndim > 1")] == [1, 2]
    files = [file for name in ("core", "flows", "stillroom") for file in (ROOT / name).rglob("*.py")]
    assert [f"{file}:{line}" for file in files for line in questions_about_shapes(file.read_bytes())] == []


def test_only_the_loaders_ask_whether_a_head_needs_maps():
    files = [file for name in ("core", "flows", "stillroom") for file in (ROOT / name).rglob("*.py")]
    folders = {file.relative_to(ROOT).parts[:2] for file in files if b".needs_maps" in file.read_bytes()}
    assert folders == {("core", "models")}


def members(kind):
    """The public fields, methods and properties that Stillroom declares on a class or on its bases."""
    own = [base for base in kind.__mro__ if base is kind or base.__module__.startswith("stillroom.")]
    names = {name for base in own for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    return {name for name in names if not name.startswith(("_", "model_"))}


def test_no_contract_is_large():
    @dataclass
    class Sample:
        field: int

        def method(self):
            pass

    assert members(Sample) == {"field", "method"}
    modules = [
        importlib.import_module(x.name) for x in pkgutil.iter_modules(contracts.__path__, f"{contracts.__name__}.")
    ]
    kinds = [
        x for each in modules for x in vars(each).values() if isinstance(x, type) and x.__module__ == each.__name__
    ]
    assert {"Task", "Head", "KnowledgeSource", "Exporter"} <= {kind.__name__ for kind in kinds}
    # A section of the params file is no contract that a plugin fills, and users' files fix its keys.
    kinds.remove(DataSettings)
    assert {kind.__name__: len(members(kind)) for kind in kinds if len(members(kind)) > MOST_MEMBERS} == {}


def import_graph(sources):
    """For each module, those among `sources` that it imports: also inside a function, or only for type checking."""
    graph = {}
    for name, source in sources.items():
        imported = set()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                children = (f"{node.module}.{alias.name}" for alias in node.names)
                imported |= {child if child in sources else node.module for child in children}
        graph[name] = imported & sources.keys()
    return graph


def test_imports_form_no_circle():
    hidden = {"a": "def f():\n    import b", "b": "if TYPE_CHECKING:\n    from a import f"}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(hidden)).prepare()
    sources = {}
    for folder, package in PACKAGES.items():
        for file in (ROOT / folder).rglob("*.py"):
            parts = file.relative_to(ROOT / folder).with_suffix("").parts
            sources[".".join([package, *parts]).removesuffix(".__init__")] = file.read_bytes()
    graph = import_graph(sources)
    assert "stillroom.plugin" in graph["stillroom.plugins.tasks.classification"]
    graphlib.TopologicalSorter(graph).prepare()
