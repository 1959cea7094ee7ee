"""Brings a transformers model's files from the Hugging Face hub, so that the library loads them from a folder.

Left to itself, that library takes a file that the hub failed to send for one that the model does not have. Here only
the hub's own answer that a file is missing means that.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import TypeVar

from safetensors import SafetensorError, safe_open

from stillroom.core import timer
from stillroom.core.errors import DownloadError
from stillroom.core.models.loaders.formats import json_object

log = logging.getLogger(__name__)

_Loaded = TypeVar("_Loaded")
_CONFIG = "config.json"
_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")
_TOKENIZER = (
    *("spiece.model", "tokenizer.model", "tokenizer.json", "vocab.json", "merges.txt", "vocab.txt"),
    *("special_tokens_map.json", "added_tokens.json", "tokenizer_config.json"),
)
"""The last is fetched last, so a folder that has it has all that there are."""
_announced: set[Path] = set()
"""A run asks for the same model many times."""


@dataclass(frozen=True)
class _Repository:
    name: str
    revision: str | None
    is_local: bool = False
    """Only the cache is read."""

    def fetch(self, file: str, again: bool = False) -> Path | None:
        """The file in the cache, or None if the repository has no such file."""
        from huggingface_hub import _CACHED_NO_EXIST, hf_hub_download, try_to_load_from_cache

        try:
            # A branch may have gained its configuration since. The other files are asked for by their commit.
            if file != _CONFIG and try_to_load_from_cache(self.name, file, revision=self.revision) is _CACHED_NO_EXIST:
                return None
            how = {"local_files_only": self.is_local, "force_download": again}
            with timer.downloading():
                path = hf_hub_download(self.name, file, revision=self.revision, **how)  # type: ignore[call-overload]
            return Path(path)
        except Exception as error:  # Each release of the hub's client has the errors of another HTTP library.
            # A missing configuration may mean a wrong name or revision, which the hub's own message says best.
            if file != _CONFIG and _is_not_found(error):
                return None
            raise download_error(f"{file} of {self.name}", error) from None

    def require(self, file: str) -> Path:
        if (path := self.fetch(file)) is None:
            raise DownloadError(f"{self.name} has no {file}.")
        return path

    def complete(self) -> Path:
        """The folder of one commit, with the configuration, the image processor and the weights."""
        folder = self.require(_CONFIG).parent
        pinned = replace(self, revision=folder.name)  # The cache keeps each commit's files in a folder of that name.
        if not _has_processor(folder):
            pinned.fetch("processor_config.json")
            pinned.fetch("preprocessor_config.json")
        listed = next((file for file in _WEIGHTS if (folder / file).exists()), None)
        if listed is None and "text_config" in json_object(folder / _CONFIG):
            pinned.fetch_tokenizer()
        listed = listed or next(filter(pinned.fetch, _WEIGHTS), None)
        if listed is None:
            raise DownloadError(f"{self.name} has no weights for PyTorch.")
        files = set(json_object(folder / listed)["weight_map"].values()) if listed.endswith(".json") else {listed}
        for file in sorted(files):
            if _is_cut(path := pinned.require(file)):
                pinned.fetch(file, again=True)
                if _is_cut(path):
                    raise DownloadError(f"{file} of {self.name} is damaged, also after a second download.")
        return folder

    def fetch_tokenizer(self) -> None:
        for file in _TOKENIZER:
            self.fetch(file)


def _is_not_found(error: BaseException) -> bool:
    """Whether the server answered 404. Mirrors send none of the headers by which the client knows a missing file."""
    response = getattr(error, "response", None)
    if response is not None:
        return response.status_code == HTTPStatus.NOT_FOUND
    return error.__cause__ is not None and _is_not_found(error.__cause__)


def _has_processor(folder: Path) -> bool:
    """Whether the folder says how images are prepared."""
    is_nested = "image_processor" in json_object(folder / "processor_config.json")
    return is_nested or (folder / "preprocessor_config.json").exists()


def _is_cut(weights: Path) -> bool:
    if weights.suffix != ".safetensors":
        return False
    with suppress(SafetensorError), safe_open(weights, "pt"):
        return False
    return True


def model_folder(name: str, revision: str | None) -> Path:
    """The folder `name`, or that of the repository `name` in the cache. If the hub fails, the cache alone serves."""
    if Path(name).is_dir():
        return Path(name)
    try:
        return _Repository(name, revision).complete()
    except DownloadError:
        for cached in [revision, *([] if revision else _cached_commits(name))]:
            with suppress(DownloadError):
                folder = _Repository(name, cached, is_local=True).complete()
                if folder not in _announced:
                    _announced.add(folder)
                    log.warning("%s: the hub failed, so its cached copy is used, of commit %.8s.", name, folder.name)
                return folder
        raise


def _cached_commits(name: str) -> list[str]:
    """The newest first. The hub may have moved on to one whose download then failed."""
    from huggingface_hub import constants

    folders = Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}", "snapshots").glob("*")
    return [folder.name for folder in sorted(folders, key=lambda folder: -folder.stat().st_mtime)]


def config_folder(name: str, revision: str | None) -> Path:
    """As `model_folder`, but only the configuration need be there."""
    if Path(name).is_dir():
        return Path(name)
    try:
        return _Repository(name, revision).require(_CONFIG).parent
    except DownloadError:
        with suppress(DownloadError):
            return _Repository(name, revision, is_local=True).require(_CONFIG).parent
        raise


def with_tokenizer(name: str, commit: str | None) -> Path:
    """The `model_folder` of that commit, with the tokenizer's files too."""
    folder = model_folder(name, commit)
    if not Path(name).is_dir():
        try:
            _Repository(name, folder.name).fetch_tokenizer()
        except DownloadError:
            if not (folder / _TOKENIZER[-1]).exists():
                raise
    return folder


def published(load: Callable[[], _Loaded]) -> _Loaded:
    """Calls a library that downloads its own weights. If that fails, it is called again with only the cache."""
    from huggingface_hub.errors import HTTPError

    failures = (OSError, RuntimeError, HTTPError, HTTPException, SafetensorError)
    try:
        with timer.downloading():
            return load()
    except failures as error:
        with suppress(*failures), _offline():
            return load()
        raise download_error("its published weights", error) from None


@contextmanager
def _offline() -> Iterator[None]:
    from huggingface_hub import constants

    before, constants.HF_HUB_OFFLINE = constants.HF_HUB_OFFLINE, True
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = before


def download_error(what: str, error: BaseException) -> DownloadError:
    """The hub's client reports every failure to connect in the same words, so the message quotes their cause."""
    from huggingface_hub.errors import LocalEntryNotFoundError

    if isinstance(error, LocalEntryNotFoundError) and error.__cause__:
        error = error.__cause__
    cause = " ".join(str(error).split())
    return DownloadError(
        f"{what} could not be fetched ({type(error).__name__}: {cause:.250}). Check the name and the connection, or "
        "download the model elsewhere and name it in `weights`."
    )
