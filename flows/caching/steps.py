"""Cached steps: a Prefect task inside a flow, and a Prefect transaction on the same records outside one.

A step writes its files to a folder named by its key, from which they are copied to the output folder. DVC
may delete those copies at will, and a killed step finds its scratch folder again.
"""

import errno
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from stillroom.core.errors import StillroomError, some
from stillroom.core.files import atomic, digest, read_json, remove, write_json
from stillroom.flows.caching.fingerprints import content_digest, files_in
from stillroom.flows.orchestration.variables import resume_collection
from stillroom.flows.project import Project

_CACHE_VERSION = 1
_LINKED_FROM_BYTES = 256 << 20
_OUR_FILES = re.compile(
    r"(.*/)?((train|validation|test)\.(images|labels)\.npy|model\.(safetensors|json|onnx|pt2)|state\.pt"
    r"|(store|summary|record|count|continues|metrics|comparison)\.json|(curve|trials|classes|table)\.csv"
    r"|recipe\.yaml|report\.html|plot\.svg|\.DS_Store|\.gitignore|Thumbs\.db)"
)

Work = Callable[[Project, Path, Path], None]
"""Called with the project, the folder for its files, and its scratch folder."""


class Step:
    def __init__(self, project: Project, name: str, inputs: Any, work: Work) -> None:
        self.project, self.name, self.work = project, name, work
        self.key = digest([_CACHE_VERSION, inputs])
        self._folder = project.state / "cache" / self.key
        self.files = self._folder / "files"

    def is_intact(self) -> bool:
        """Whether its files are there, and as it wrote them."""
        with suppress(OSError, StillroomError):
            return read_json(self._folder / "digest.json") == content_digest(self.files, self.project.state)
        return False

    def run(self) -> None:
        from prefect.context import FlowRunContext

        if FlowRunContext.get():
            self._task()(self)
            return
        from prefect.filesystems import LocalFileSystem
        from prefect.results import ResultStore
        from prefect.serializers import JSONSerializer
        from prefect.transactions import transaction

        store = ResultStore(result_storage=LocalFileSystem(basepath=str(self._records)), serializer=JSONSerializer())
        with transaction(self.key, store, overwrite=not self.is_intact()) as record:
            if not record.is_committed():
                record.stage(_execute(self))

    def submit(self) -> Any:
        """Hand it to the flow's task runner, and return its future."""
        return self._task().submit(self)

    @property
    def _records(self) -> Path:
        return self.project.state / "cache" / "records"

    def _task(self) -> Any:
        from prefect import task

        return task(
            name=self.name,
            cache_key_fn=_key,
            refresh_cache=not self.is_intact(),
            persist_result=True,
            result_storage=self._records,
            result_serializer="json",
            retries=2,
            retry_delay_seconds=2,
            retry_condition_fn=_may_pass,
        )(_execute)

    def publish(self, name: str, part: str = "") -> None:
        """Make the output folder `name` a copy of its files, or of the folder `part` among them."""
        source, target, state = self.files / part, self.project.out / name, self.project.state
        if target.is_dir() and content_digest(target, state) == content_digest(source, state):
            return
        found = {file.relative_to(target).as_posix() for file in files_in(target)} if target.exists() else set()
        if foreign := sorted(file for file in found if not _OUR_FILES.fullmatch(file)):
            raise StillroomError(
                f"{target} would be replaced, but holds {some(foreign, 3)}, which Stillroom did not write. "
                "Move that elsewhere and run again, or choose another --out."
            )
        with atomic(target) as scratch:
            shutil.copytree(source, scratch, copy_function=_link_or_copy)


def _execute(step: Step) -> str:
    scratch, fresh = step._folder / "scratch", step._folder / "unfinished"
    for folder in (fresh, step.files):
        remove(folder)
    fresh.mkdir(parents=True)
    resume_collection()
    step.work(step.project, fresh, scratch)
    fresh.rename(step.files)
    write_json(step._folder / "digest.json", content_digest(step.files, step.project.state))
    remove(scratch)
    return str(step.files)


def _key(context: Any, parameters: dict[str, Step]) -> str:
    return parameters["step"].key


def _may_pass(task: Any, run: Any, state: Any) -> bool:
    """Retry what a network or a shared disk can cause. Anything else would only fail again."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, OSError) and error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EACCES)


def _link_or_copy(source: str, target: str) -> None:
    if os.path.getsize(source) >= _LINKED_FROM_BYTES:
        with suppress(OSError):
            return os.link(source, target)
    shutil.copyfile(source, target)
