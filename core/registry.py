"""Finds plugins and looks up what they offer by name."""

import importlib.util
import logging
import sys
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import pluggy

from stillroom.core.contracts.dense import DenseTask
from stillroom.core.contracts.hooks import Hooks
from stillroom.core.contracts.task import Task
from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.core.files import digest

log = logging.getLogger(__name__)

KINDS = {
    "knowledge": "knowledge source",
    "aggregators": "aggregator",
    "search": "search strategy",
    "tasks": "task",
    "models": "model",
    "datasets": "data set",
    "recipes": "recipe",
    "operations": "operation",
    "exporters": "exporter",
}


class Registry:
    """Installed plugins (entry-point group `stillroom`), plus local files and objects with hooks."""

    def __init__(self, extra: Iterable[Path | object] = ()) -> None:
        self.failures: dict[str, str] = {}
        self._manager = pluggy.PluginManager("stillroom")
        self._manager.add_hookspecs(Hooks)
        # A set, because a checkout on `sys.path` shows its own entry points a second time.
        for entry in sorted(set(entry_points(group="stillroom")), key=lambda entry: entry.name):
            try:
                self._register(entry.load(), entry.name)
            except Exception as error:
                self._report(entry.name, error)
        for plugin in extra:
            name = str(plugin) if isinstance(plugin, Path) else getattr(plugin, "__name__", repr(plugin))
            try:
                self._register(import_file(plugin) if isinstance(plugin, Path) else plugin, name)
            except Exception as error:
                self._report(name, error)
        self._tables = {kind: self._collect(kind) for kind in KINDS}

    @property
    def hook(self) -> pluggy.HookRelay:
        return self._manager.hook

    def table(self, kind: str) -> Mapping[str, Any]:
        return self._tables[kind]

    def get(self, kind: str, name: str, where: str) -> Any:
        """The entry called `name`. `where` is the setting that an error should point to."""
        table = self._tables[kind]
        if name in table:
            return table[name]
        broken = "".join(f" Plugin {plugin} failed to load: {why}." for plugin, why in self.failures.items())
        raise StillroomError(
            f'{where}: no {KINDS[kind]} "{name}". {did_you_mean(name, table)} List them with: stillroom plugins{broken}'
        )

    def task(self, name: str) -> Task:
        return self.get("tasks", name, "data.task")()

    def dense_task(self, name: str) -> DenseTask | None:
        """None for any other, even one that is not registered: an export's task need not be, for it to teach."""
        kind = self._tables["tasks"].get(name)
        return kind() if kind and issubclass(kind, DenseTask) else None

    def _register(self, plugin: object, name: str) -> None:
        self._manager.register(plugin, name)
        try:
            self._manager.check_pending()
        except pluggy.PluginValidationError:
            self._manager.unregister(plugin)
            raise

    def _report(self, name: str, error: Exception) -> None:
        self.failures[name] = f"{type(error).__name__}: {error}"
        log.warning("Plugin %s failed to load and is left out. %s", name, self.failures[name])

    def _collect(self, kind: str) -> dict[str, Any]:
        table: dict[str, Any] = {}
        owners: dict[str, str] = {}
        # In the order that pluggy calls them, so that those marked `trylast` come last.
        for implementation in reversed(getattr(self.hook, f"stillroom_{kind}").get_hookimpls()):
            plugin = implementation.plugin_name
            try:
                offered = dict(implementation.function())
            except Exception as error:
                self._report(plugin, error)
                continue
            for name, value in offered.items():
                if name in owners and implementation.trylast:
                    log.warning('The %s "%s" is that of %s, and not of %s.', KINDS[kind], name, owners[name], plugin)
                    continue
                if name in owners:
                    raise StillroomError(
                        f'The {KINDS[kind]} "{name}" is registered by both {plugin} and {owners[name]}. '
                        "Rename one or remove its plugin."
                    )
                table[name], owners[name] = value, plugin
        return dict(sorted(table.items()))


def import_file(path: Path) -> ModuleType:
    """Run a `.py` file as a module, from its text: stale bytecode must not hide an edit."""
    name = f"_stillroom_local_{path.stem}_{digest(path)[:8]}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None:
        raise StillroomError(f"{path} is not a Python file.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    return module
