"""The value of `--classes`: names with commas between them, or a file that lists them in one of the usual ways."""

import itertools
import json
import os
import re
from pathlib import Path
from typing import Any

from stillroom.core.config.text import MAX_YAML_BYTES, decode_table, parse_yaml, read_bytes, unix_lines
from stillroom.core.data.class_names import is_code
from stillroom.core.data.columns import plain
from stillroom.core.data.tables import csv_rows, refuse_spreadsheet
from stillroom.core.errors import StillroomError, some

_TABLES, _DOCUMENTS = (".csv", ".tsv"), (".json", ".yaml", ".yml")
_SUFFIXES = (".txt", ".names", ".labels", *_TABLES, *_DOCUMENTS)
_THING = "(class(es)?|labels?|categor(y|ies)|items?|products?|objects?|species|signs?|display)"
_NAME_TITLES = (f"{_THING}?names?", _THING)
"""The titles of a column of names, the surer first."""
_ID_TITLE = f"{_THING}?(id|index|idx|number|no|nr|code)"
_ANY_TITLE = "|".join([*_NAME_TITLES, _ID_TITLE])
_TITLE_ROWS = 5
_LIST_KEYS = ("names", "classes", "classnames", "categories", "labels", "id2label", "label2id", "classtoidx")
_BULLET = re.compile(r"[-*•]\s+")
_NUMBERED = re.compile(r"(?P<id>\d+)(?P<mark>[.)]\s+|\s*[:=]\s*|\s+-\s+|\s+)(?P<name>\S.*)")
_NUMBERED_LAST = re.compile(r"(?P<name>.*?\S)(?P<mark>\s*[:=]\s*|\s+)(?P<id>\d+)")


def listed_classes(value: str) -> list[str]:
    """Return the names, in the order of their numbers if they have any."""
    refuse_spreadsheet(value)
    is_file = os.path.isfile(value) or value.lower().endswith(_SUFFIXES)
    text = decode_table(read_bytes(Path(value), MAX_YAML_BYTES), value, None)[0] if is_file else value
    text, where = unix_lines(text).strip("\ufeff\x1a\0 \n"), f"--classes: {value}" if is_file else "--classes"
    if value.lower().endswith(_DOCUMENTS) or re.match(r'\[\s*["\'{]|\{\s*["\'\d]', text):
        names = _from_document(_parsed(text, where), where)
    else:
        names = _from_text(text, where, value.lower().endswith(_TABLES))
    if not (names := [name.replace("\xa0", " ").strip() for name in names if name.strip()]):
        raise StillroomError(f'--classes: "{value}" has no names. Write them as in: --classes "oat milk,kiwi"')
    return names


def _parsed(text: str, where: str) -> Any:
    """A list as Python prints it is YAML, and not JSON."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if where.lower().endswith(".json"):
            raise StillroomError(f"{where} is not valid JSON: {error}.") from None
    return parse_yaml(text, where)


def _from_document(content: Any, where: str) -> list[str]:
    """Read a list of names or of records, a mapping from numbers to names or back, or one of those under a key."""
    if isinstance(content, dict):
        inner = {plain(str(key)): value for key, value in content.items() if isinstance(value, list | dict)}
        if key := next((key for key in _LIST_KEYS if key in inner), None):
            return _from_document(inner[key], where)
        if all(str(key).isdecimal() for key in content):
            return _from_document([content[key] for key in sorted(content, key=int)], where)
        if all(isinstance(value, int) for value in content.values()):
            return [str(name) for name in sorted(content, key=content.__getitem__)]
    elif isinstance(content, list):
        if all(isinstance(each, str | int) for each in content):
            return list(map(str, content))
        if all(isinstance(each, list) for each in content):
            return _from_rows([list(map(str, each)) for each in content], where)
        if all(isinstance(each, dict) for each in content):
            rows = [[str(each.get(key, "")) for key in content[0]] for each in content]
            return _from_rows([list(map(str, content[0])), *rows], where)
    raise StillroomError(f'{where} holds no list of names. Write one, as in ["oat milk", "kiwi"].')


def _from_text(text: str, where: str, is_table: bool) -> list[str]:
    lines = [line for line in text.splitlines() if line.strip() and not re.match(r"#(\s|$)|sep=.$", line.strip())]
    text = "\n".join(lines)
    readings = [[cells for _, cells in csv_rows(text, delimiter, where)] for delimiter in ",;\t"]
    if len(lines) == 1:
        cells = next((rows[0] for rows in readings if rows and len(rows[0]) > 1), lines)
        return [] if len(_column_titled(cells, _ANY_TITLE)) == len(cells) else cells
    rows = max(readings, key=lambda rows: sum(len(row) > 1 for row in rows))
    wide = [row for row in rows if len(row) > 1]
    has_ids = 2 * sum(row[0].isdecimal() or row[1].isdecimal() or not row[1] for row in wide) > len(rows)
    # In a text file, a comma and a space are part of a name, as in `tench, Tinca tinca`.
    is_tight = 2 * sum(bool(re.search(r"[,;\t]\S", line)) for line in lines) > len(lines)
    if 2 * len(wide) > len(rows) and (is_table or has_ids or is_tight):
        return _from_rows(rows, where)
    cells = [cells[0] for _, cells in csv_rows(text, "\x1f", where)]  # Each whole line, without its quotes.
    return _from_lines(cells)


def _column_titled(row: list[str], pattern: str) -> list[int]:
    return [place for place, cell in enumerate(row) if re.fullmatch(pattern, plain(cell))]


def _from_rows(rows: list[list[str]], where: str) -> list[str]:
    """Read a table. Its titles, or else its cells, show which column has the names and which the numbers."""
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    filled = [place for place in range(width) if any(row[place] for row in rows)]
    if len(filled) < 2:
        return _from_lines([row[place] for row in rows for place in filled])
    titles, rows = _titles_and_body(rows)
    columns = [[row[place] for row in rows] for place in range(width)]
    numbers = [place for place in filled if all(cell.isdecimal() for cell in columns[place])]
    texts = [place for place in filled if place not in numbers and any(columns[place])]
    named = [x for pattern in _NAME_TITLES for x in _column_titled(titles, pattern) if x in texts]
    words = [place for place in texts if not all(map(is_code, columns[place]))] or texts
    if len(words) > 1:
        words = [place for place in words if len(set(columns[place])) == len(rows)] or words
    places = [place for place in named if place in words][:1] or named[:1] or words
    if len(places) != 1:
        raise StillroomError(
            f"{where}: cannot tell which column has the names, in a row such as {some(rows[0] if rows else titles)}. "
            'Give that column the title "name", or write one name on each line.'
        )
    ids = [place for place in numbers if place in _column_titled(titles, _ID_TITLE) or _is_count(columns[place])]
    return _in_order(columns[ids[0]], columns[places[0]]) if ids else columns[places[0]]


def _titles_and_body(rows: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    """The body begins after a row of usual titles, or else where a column of numbers does."""
    for place, row in enumerate(rows[:_TITLE_ROWS]):
        has_titles = _column_titled(row, _ANY_TITLE) and not any(map(str.isdecimal, row))
        if has_titles and (sum(map(bool, row)) > 1 or not row[0]):
            return row, [each for each in rows[place + 1 :] if each != row]
    numbered = [place for place, cell in enumerate(rows[-1]) if cell.isdecimal()][:1]
    return [], list(itertools.dropwhile(lambda row: numbered and not row[numbered[0]].isdecimal(), rows))


def _from_lines(lines: list[str]) -> list[str]:
    """Read one name from each line, without a title above them, or the bullets or numbers of a list."""
    while len(lines) > 1 and (lines[0].endswith(":") or _column_titled(lines[:1], _ANY_TITLE)):
        lines = lines[1:]
    for body in filter(None, (lines, lines[1:])):  # A first line without the mark that all others have is a title.
        if len(body) > 1 and all(map(_BULLET.match, body)):
            return [_BULLET.sub("", line, count=1) for line in body]
        for pattern in (_NUMBERED, _NUMBERED_LAST):
            may_be_body = body is lines or not pattern.fullmatch(lines[0])
            if may_be_body and (names := _numbered(body, pattern)):
                return names
    return lines


def _numbered(lines: list[str], pattern: re.Pattern[str]) -> list[str] | None:
    """Return the names if all lines are numbered. In `10 cent` and `grade 1`, the number is part of the name."""
    found = [match for line in lines if (match := pattern.fullmatch(line))]
    ids, names = [match["id"] for match in found], [match["name"].strip("\"',") for match in found]
    if len(lines) < 2 or len(found) < len(lines) or len(set(names)) < len(names):
        return None
    is_marked = all(match["mark"].strip() for match in found)
    starts_low = min(map(int, ids)) <= (1 if pattern is _NUMBERED else 0) and len(set(ids)) == len(ids)
    return _in_order(ids, names) if is_marked or starts_low else None


def _is_count(numbers: list[str]) -> bool:
    """Whether they run from 0 or 1 without a gap, in any order."""
    ordered = sorted(map(int, numbers))
    return ordered in (list(range(len(ordered))), list(range(1, len(ordered) + 1)))


def _in_order(ids: list[str], names: list[str]) -> list[str]:
    return [name for _, name in sorted(zip(map(int, ids), names, strict=True), key=lambda pair: pair[0])]
