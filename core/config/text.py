"""Reading the text and YAML files that people type."""

import codecs
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from stillroom.core.errors import StillroomError

MAX_YAML_BYTES = 1 << 20
MAX_YAML_VALUES = 200_000

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if path.stat().st_size > max_bytes:
            raise StillroomError(f"{path} is larger than the limit of {max_bytes:,} bytes for such a file.")
        return path.read_bytes()
    except OSError as error:
        raise StillroomError(f"Cannot read {path}: {error.strerror}.") from None


def read_text(path: Path, max_bytes: int) -> str:
    """A UTF-8, UTF-16 or UTF-32 file, with or without a byte-order mark, with its line ends as "\\n"."""
    raw = read_bytes(path, max_bytes)
    return unix_lines(_decoded(raw, _unicode_form(raw), str(path), "Unicode text. Save the file as UTF-8"))


def unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode_table(raw: bytes, where: str, code_page: str | None) -> tuple[str, str | None]:
    """Like `read_text`, but a file that is not Unicode is read in `code_page`, or in Windows-1252 if that fits.

    That is a guess, and then the text comes with a word of it by which the user can judge.
    Line ends stay as they are, since a quoted cell may hold one.
    """
    try:
        remedy = "Unicode text. Save the file as UTF-8, or name its code page in data.encoding"
        return _decoded(raw, _unicode_form(raw), where, remedy), None
    except StillroomError:
        if code_page:
            return _decoded(raw, code_page, where, f"text in {code_page}, which data.encoding names"), None
        # Other scripts give long runs of high bytes, and damaged UTF-8 still has whole characters.
        if _unicode_form(raw) != "utf-8-sig" or _NOT_WESTERN.search(raw):
            raise
    text = _decoded(raw, "cp1252", where, remedy)
    first = re.search(r"[^\x00-\x7f]\w{0,20}", text)
    assert first
    return text, re.split(r"\W", text[max(0, first.start() - 20) : first.start()])[-1] + first[0]


def first_lines(start: bytes) -> bytes:
    """Return the whole lines in the start of a text file as UTF-8, with a mark for each byte that is not Unicode."""
    return unix_lines(start.decode(_unicode_form(start), "replace")).rpartition("\n")[0].encode()


def _unicode_form(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > 2:
        return "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    return encoding


def _decoded(raw: bytes, encoding: str, where: str, expected: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise StillroomError(f'data.encoding: there is no code page "{encoding}".') from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise StillroomError(
            f"{where}, line {line}: byte 0x{error.object[error.start]:02x} is not {expected}."
        ) from None


def parse_yaml(text: str, where: str) -> Any:
    """YAML 1.2, as DVC reads it: `1e-5` is a number and `no` is a string."""
    try:
        value = YAML(typ="safe", pure=True).load(text)
    except DuplicateKeyError as error:
        key = error.problem.split(" with value")[0].removeprefix("found duplicate key ")
        raise StillroomError(f"{where}, line {error.problem_mark.line + 1}: the key {key} is repeated.") from None
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise StillroomError(f"{where}{line}: not valid YAML: {error.problem}.{hint}") from None
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError, RecursionError) as error:
        raise StillroomError(f"{where}: not valid YAML: {error}") from None
    _refuse_blow_up(value, where)
    return value


def _refuse_blow_up(value: Any, where: str) -> None:
    """Aliases let a short file stand for an endless tree."""
    pending = [value]
    for _ in range(MAX_YAML_VALUES):
        if not pending:
            return
        item = pending.pop()
        if isinstance(item, dict | list):
            pending.extend(item.values() if isinstance(item, dict) else item)
    raise StillroomError(f"{where} expands to more than the limit of {MAX_YAML_VALUES:,} values.")


def read_mapping(path: Path) -> dict[str, Any]:
    value = parse_yaml(read_text(path, MAX_YAML_BYTES), str(path))
    if not isinstance(value, dict | None):
        raise StillroomError(f"{path} must hold `key: value` lines, but holds a {type(value).__name__}.")
    return value or {}
