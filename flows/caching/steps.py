"""Cached steps: a Prefect task inside a flow, and a plain call on the same Prefect records outside one.

A step writes its files to a folder named by its key, and Prefect records their hash under that key. The outputs
are copies. DVC may delete those at will, and a killed step finds its scratch folder again.
"""

import errno
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from stillroom.core import cores
from stillroom.core.compute.allocator import collect_as_usual, keep_freed_memory
from stillroom.core.errors import StillroomError
from stillroom.core.experiment.workspace import RESOURCES, Workspace
from stillroom.core.files import DISK_FULL, read_json, remove
from stillroom.core.fingerprints import code_in, content_digest, fingerprint
from stillroom.flows.orchestration.torchrun import train_together
from stillroom.flows.project import Project

log = logging.getLogger(__name__)

_CACHE_VERSION = 3
_RETRIES, _RETRY_SECONDS = 2, 2


class CacheMissError(Exception):
    pass


class Step:
    """`work(*inputs, files, workspace)`, where `files` is the folder for its results.

    Its key is the fingerprint of `work` and `inputs`, and `work` is given nothing else that could change a result.
    """

    def __init__(self, project: Project, name: str, work: Callable[..., None], *inputs: Any) -> None:
        self.project, self.name, self.work = project, name, partial(work, *inputs)
        self.key, self._code = fingerprint([_CACHE_VERSION, self.work], project.state), code_in(self.work)
        self._folder, self._records = project.state / "cache" / self.key, project.state / "cache" / "records"
        self.files = self._folder / "files"

    def is_intact(self) -> bool:
        """Whether Prefect's record of it holds the hash of its files. Seeing that needs no import of Prefect."""
        if not self.files.is_dir():
            return False
        try:
            record = read_json(self._records / self.key)
        except (OSError, StillroomError):  # There is none, or a kill cut it short.
            return False
        return content_digest(self.files, self.project.state) in str(record)

    def run(self, future: Any = None) -> None:
        """Run it unless it is cached, or wait for the `future` that `submit` gave."""
        if future:
            future.result()
        elif self.project.is_cached_only:
            if not self.is_intact():
                raise CacheMissError(self.name)
        elif _is_in_flow():
            self._task()(self)
        elif not self.is_intact():
            self._store().write(obj=self._execute_with_retries(), key=self.key)
        remove(self._folder / "scratch")
        self.project.steps_used.append(self.key)

    def forget(self) -> None:
        """It will be run again."""
        remove(self._records / self.key)

    def submit(self) -> Any:
        """Hand it to the flow's task runner, and return its future."""
        return self._task().submit(self)

    def _store(self) -> Any:
        from prefect.filesystems import LocalFileSystem
        from prefect.results import ResultStore
        from prefect.serializers import JSONSerializer

        return ResultStore(result_storage=LocalFileSystem(basepath=str(self._records)), serializer=JSONSerializer())

    def _task(self) -> Any:
        from prefect import task

        return task(
            name=self.name,
            cache_key_fn=_key,
            refresh_cache=not self.is_intact(),
            persist_result=True,
            result_storage=self._records,
            result_serializer="json",
            retries=_RETRIES,
            retry_delay_seconds=_RETRY_SECONDS,
            retry_condition_fn=_should_retry,
        )(_execute)

    def _execute_with_retries(self) -> str:
        """Prefect's own retries need a server."""
        for _ in range(_RETRIES):
            try:
                return _execute(self)
            except OSError as error:
                if not _may_pass(error):
                    raise
                log.warning("%s: %s. Trying again.", self.name, error)
                time.sleep(_RETRY_SECONDS)
        return _execute(self)


def _is_in_flow() -> bool:
    from prefect.context import FlowRunContext

    return FlowRunContext.get() is not None


def _execute(step: Step) -> str:
    """Returns the hash of its files."""
    keep_freed_memory()  # Dask's workers and scheduled runs do not start from the command line.
    collect_as_usual()
    # cuDNN then picks kernels by timing them, so two runs may round differently. Fixed threads ask for exact repeats.
    torch.backends.cudnn.benchmark = step.project.settings.runtime.threads is None
    if code_in(step.work) != step._code:
        raise StillroomError(f"{step.name}: a Dask worker runs other code than this process does. Restart the workers.")
    project, fresh = step.project, step._folder / "unfinished"
    for folder in (fresh, step.files):
        remove(folder)
    fresh.mkdir(parents=True)
    workspace = Workspace(
        resources=project.settings.runtime.model_dump(include=RESOURCES),
        title=step.name,
        scratch=step._folder / "scratch",
        cache=project.state / "teacher-outputs",
        on_epoch=project.on_epoch,
        trainer=train_together,
        loaded_teachers=project.loaded_teachers,
        stopwatch=project.stopwatch,
        deadline=project.clock.deadline if project.clock else None,
        originals=lambda split: project.sources.originals(project.artifact("data"), split),
    )
    with cores.shared(project.settings.runtime.threads):
        step.work(fresh, workspace)
    fresh.rename(step.files)
    return content_digest(step.files, step.project.state)


def _key(context: Any, parameters: dict[str, Step]) -> str:
    return parameters["step"].key


def _should_retry(task: Any, run: Any, state: Any) -> bool:
    return _may_pass(state.result(raise_on_failure=False))


def _may_pass(error: object) -> bool:
    """Retry what a network or a shared disk can cause. Anything else would only fail again."""
    return isinstance(error, OSError) and error.errno not in (*DISK_FULL, errno.EACCES)
