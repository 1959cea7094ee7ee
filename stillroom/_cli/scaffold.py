"""`stillroom init`: a new project."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from stillroom.core.errors import StillroomError

_TEMPLATES = Path(__file__).parent
_IGNORED = ("/artifacts/", "/.stillroom/", "/dvc_plots/", "__pycache__/")


def init(folder: Path = Path(), /, *, data: Path | None = None) -> None:
    """Start a project: params.yaml, dvc.yaml, and a Git and DVC repository.

    Parameters
    ----------
    folder
        Where to put it.
    data
        Your images: class folders, a label CSV, Parquet or NPZ. Default: the built-in digits.
    """
    from stillroom.core.files import write_text

    for name in ("params.yaml", "dvc.yaml"):
        if (folder / name).exists():
            raise StillroomError(f"{folder / name} exists already. Choose another folder, or remove it.")
    if data and not data.exists():
        raise StillroomError(f"--data: there is no file or folder {data}.")
    folder.mkdir(parents=True, exist_ok=True)
    _start_repositories(folder.resolve())
    params, pipeline = (
        (_TEMPLATES / name).read_text("utf-8") for name in ("params.template.yaml", "dvc.template.yaml")
    )
    if data:
        source = json.dumps(Path(os.path.relpath(data, folder)).as_posix(), ensure_ascii=False)
        params = params.replace("source: mnist5k", f"source: {source}")
    write_text(folder / "params.yaml", params)
    write_text(folder / "dvc.yaml", pipeline)
    for name, lines in ((".gitignore", _IGNORED), (".dvcignore", _IGNORED[1:])):
        present = (folder / name).read_text("utf-8").splitlines() if (folder / name).exists() else []
        write_text(folder / name, "".join(f"{line}\n" for line in dict.fromkeys([*present, *lines])))
    if data:
        from stillroom.flows.caching.dvc_file import sync_dependencies
        from stillroom.flows.project import Project

        sync_dependencies(Project.open(folder / "params.yaml"), folder / "dvc.yaml")
    print(
        f"Made a project in {folder}. In that folder, look over params.yaml, then run:\n  stillroom check\n  dvc repro"
    )


def _start_repositories(folder: Path) -> None:
    def run(*command: str) -> None:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise StillroomError(f"`{' '.join(command[-3:])}` failed in {folder}: {done.stderr.strip()}")

    if (folder / ".dvc").exists():
        return
    git_root = next((path for path in (folder, *folder.parents) if (path / ".git").exists()), None)
    mode = ["--no-scm"] if not shutil.which("git") else ["--subdir"] if git_root not in (None, folder) else []
    if git_root is None and not mode:
        run("git", "init", "--quiet")
    dvc = (sys.executable, "-P", "-m", "dvc")
    run(*dvc, "init", "--quiet", *mode)
    for key in ("core.analytics", "core.check_update"):
        run(*dvc, "config", key, "false")
