"""Hashes of the files and the code that a step depends on."""

import ast
import functools
import importlib.util
import json
import os
import sqlite3
import sys
import sysconfig
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from stillroom.core.files import digest, file_digest

_STANDARD_LIBRARY = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})
# The parts of `flows` that shape results. The rest only schedules and records them.
_RESULT_CODE = ("stillroom.flows.stages", "stillroom.flows.report", "stillroom.flows.orchestration.torchrun")
_SETTLED_NS = 2 * 10**9
_MEMO = "digests.db"
LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", ".gitignore")
"""What file browsers and DVC leave in folders. It is no part of their content."""


def files_in(path: Path) -> list[Path]:
    return sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]


def file_digests(files: Iterable[str | Path], state: Path) -> Iterator[str | None]:
    """Content hashes, None for a missing file. A file is read again only if its size or times changed."""
    state.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(state / _MEMO, timeout=60)) as memo:
        memo.execute("pragma synchronous = off")
        memo.execute("create table if not exists digests (path blob primary key, stamp text, digest text)")
        for file in files:
            try:
                stat, name = os.stat(file), os.fsencode(os.path.abspath(file))
                stamp = json.dumps([stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino])
                row = memo.execute("select digest from digests where path = ? and stamp = ?", (name, stamp)).fetchone()
                found = row[0] if row else file_digest(Path(file))
            except OSError:
                yield None
                continue
            # A file written moments ago could change again within the clock's resolution.
            if not row and time.time_ns() - stat.st_ctime_ns > _SETTLED_NS:
                memo.execute("replace into digests values (?, ?, ?)", (name, stamp, found))
            yield found
        memo.commit()


def forget_missing_files(state: Path) -> None:
    if (state / _MEMO).exists():
        with closing(sqlite3.connect(state / _MEMO, timeout=60)) as memo:
            rows = memo.execute("select path from digests").fetchall()
            memo.executemany("delete from digests where path = ?", [row for row in rows if not os.path.exists(row[0])])
            memo.commit()


def content_digest(path: Path, state: Path) -> str:
    files = [file for file in files_in(path) if file.name not in LITTER]
    names = [file.relative_to(path).as_posix() for file in files]
    return digest([names, list(file_digests(files, state))])


def code_files(*things: Any) -> list[Path]:
    """The source of these functions and classes, and whatever that imports from Stillroom or from its author."""
    pending = []
    for thing in things:
        while isinstance(thing, functools.partial):
            thing = thing.func
        pending += [base.__module__ for base in getattr(thing, "__mro__", [thing])]
    own = {"stillroom"} | {name.partition(".")[0] for name in pending} - {"torch", "torchvision", "builtins"}
    found: dict[str, Path | None] = {}
    while pending:
        name = pending.pop()
        if name in found or (name.startswith("stillroom.flows") and not name.startswith(_RESULT_CODE)):
            continue
        found[name] = path = _source(name, own)
        if path:
            pending += _imports(path, name, own)
    return sorted({path for path in found.values() if path})


def code_digest(*things: Any) -> str:
    return digest(sorted(map(file_digest, code_files(*things))))


def _source(name: str, own: set[str]) -> Path | None:
    top = name.partition(".")[0]
    if top not in own and top != name and _source(top, own) is None:
        return None  # Looking inside a library would import it.
    origin = getattr(sys.modules.get(name), "__file__", None)
    with suppress(ImportError, ValueError, AttributeError):
        origin = origin or getattr(importlib.util.find_spec(name), "origin", None)
    if not origin or not origin.endswith(".py") or (top not in own and _is_library(origin)):
        return None
    return Path(origin)


def _is_library(file: str) -> bool:
    """Also those that this environment borrows from the system, the user's home or another environment."""
    return file.startswith(_STANDARD_LIBRARY) or not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def _imports(path: Path, module: str, own: set[str]) -> Iterator[str]:
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in _import_statements(path.read_bytes()):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif package or not node.level:
            parent = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                # `from package import module` uses that module, not all that the package gathers.
                is_package = (source := _source(parent, own)) is not None and source.name == "__init__.py"
                child = f"{parent}.{alias.name}"
                yield child if is_package and _source(child, own) else parent


@functools.cache
def _import_statements(source: bytes) -> list[ast.Import | ast.ImportFrom]:
    statements, pending = [], list(ast.parse(source).body)
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import | ast.ImportFrom):
            statements.append(node)
        elif not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)):
            for block in ("body", "orelse", "handlers", "finalbody"):
                pending += getattr(node, block, [])
    return statements
