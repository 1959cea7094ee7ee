"""The names of classes, from the files that labelling tools leave beside their annotations."""

import csv
import re

from stillroom.core.config.text import parse_yaml
from stillroom.core.errors import StillroomError
from stillroom.plugins.datasets.dense.listing import Listing

_PLAIN = r"(_?classes|class_?names|labels?|label_?map|label_?colou?rs|obj|_darknet)\.(txt|names|labels)"
_TABLES = r"(_?classes|class_?dict\w*|labels_class_dict)\.csv"


def colour_value(red: int, green: int, blue: int) -> int:
    """Colours lie above every index."""
    return 1 << 24 | red << 16 | green << 8 | blue


def class_list(listing: Listing) -> tuple[str, list[tuple[str, int | None]]] | None:
    """The file, and in its order each name with the value or the colour that it states."""
    for file in listing.named(r".*\.ya?ml"):
        if re.search("^names *:", text := listing.text(file), re.MULTILINE):
            names = parse_yaml(text, listing.tree.shown(file))["names"]
            numbered = names.items() if isinstance(names, dict) else enumerate(names if isinstance(names, list) else ())
            if not (found := [(str(name), number) for number, name in numbered if isinstance(number, int)]):
                raise StillroomError(f"{listing.tree.shown(file)}: `names` must list the classes.")
            found.sort(key=lambda entry: entry[1])
            return file, [*found]
        listing.used.pop()
    for file in listing.named(f"{_PLAIN}|{_TABLES}"):
        lines = [line.strip() for line in listing.text(file).splitlines() if line.strip() and line[0] != "#"]
        if file.lower().endswith(".csv"):
            rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=_delimiter(lines))]
            entries = [_entry(row) for row in rows if any(map(str.isdecimal, row))]
        else:
            entries = [*map(_line, lines)]
        if entries:
            return file, entries
    return None


def _delimiter(lines: list[str]) -> str:
    return max(",;\t", key="".join(lines[:1]).count)


def _line(line: str) -> tuple[str, int | None]:
    """`road`, `3 road`, `128 64 128 road` or `road:128,64,128::`."""
    if found := re.fullmatch(r"([^:]+):(\d+),(\d+),(\d+):.*", line):
        return _entry(list(found.groups()))
    found = re.fullmatch(r"((?:\d+[\s,:]+)+)(\D.*)", line)
    return _entry([*re.findall(r"\d+", found[1]), found[2]]) if found else (line, None)


def _entry(cells: list[str]) -> tuple[str, int | None]:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    name = next((cell for cell in cells if cell and not cell.isdecimal()), cells[-1])
    return name, colour_value(*numbers[-3:]) if len(numbers) >= 3 else numbers[0]
