"""`dvc exp run --temp` and `--queue` run the stages in a copy of the project under `.dvc/tmp`, and then delete it."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def workspace() -> Path:
    """The working folder, or in such a copy the folder that it stands for."""
    here, root = Path.cwd(), os.environ.get("DVC_ROOT")  # DVC sets it to the real project's root.
    if root and here.is_relative_to(hidden := Path(root, ".dvc", "tmp").resolve()):
        for folder in (here, *here.parents):
            if folder.is_relative_to(hidden) and (folder / ".dvc").is_dir():
                return Path(root).resolve() / here.relative_to(folder)
    return here


def is_in_copy() -> bool:
    return workspace() != Path.cwd()


def outside_paths(values: Any, folder: Path, keys: tuple[str, ...] = ()) -> Iterator[str]:
    """Overrides for the paths, in a params file in `folder`, that lead out of the copy, such as `../photos`."""
    if isinstance(values, dict | list):
        for key, value in values.items() if isinstance(values, dict) else enumerate(values):
            yield from outside_paths(value, folder, (*keys, str(key)))
    elif isinstance(values, str) and (path := Path(values.replace("\\", "/"))).parts[:1] == ("..",):
        real = workspace() / os.path.relpath(folder) / path
        if not (folder / path).exists() and real.exists():
            yield f"{'.'.join(keys)}={json.dumps(str(real.resolve()), ensure_ascii=False)}"
