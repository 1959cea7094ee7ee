"""The ways in which people list their classes."""

import random
from contextlib import suppress

import pytest

from stillroom import StillroomError
from stillroom._cli.class_option import listed_classes

NAMES = ["banana", "oat milk", "Äpfel"]


def listed(folder, name, text, encoding="utf-8"):
    (folder / name).write_text(text, encoding)
    return listed_classes(str(folder / name))


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("csv", "ClassId,ItemName\n0,banana\n1,oat milk\n2,Äpfel"),
        ("csv", 'Our range;;\n;;\nNr;Ware;Regal\n3;Äpfel;Obst\n1;banana;Obst\n2;"oat milk";Milch'),
        ("csv", "sku,name,description,count\nA-1,banana,yellow,9\nA-2,oat milk,a carton,2\nA-3,Äpfel,round,5"),
        ("csv", "name,description\nbanana,yellow\noat milk,a carton\nÄpfel,round"),
        ("csv", "0,banana\n1,oat milk\n2,Äpfel"),
        ("csv", ",0\n0,banana\n1,oat milk\n2,Äpfel"),
        ("csv", 'Class Name,\n"banana",\noat milk,\nÄpfel,'),
        ("tsv", "oat milk\t1\nbanana\t0\nÄpfel\t2"),
        ("txt", "0, banana\n1, oat milk\n2, Äpfel"),
        ("txt", "# Shelf 4\nlabel\nbanana\noat milk\nÄpfel"),
        ("txt", "What we sell:\nbanana\noat milk\nÄpfel"),
        ("txt", "What we sell\n1. banana\n2. oat milk\n3. Äpfel"),
        ("txt", "0 banana\n1 oat milk\n2 Äpfel"),
        ("txt", "7: Äpfel\n3: banana\n5: oat milk"),
        ("txt", "banana 0\noat milk 1\nÄpfel 2"),
        ("txt", "- banana\n- oat milk\n- Äpfel"),
        ("txt", "banana; oat milk; Äpfel"),
        ("txt", "['banana', 'oat milk', 'Äpfel']"),
        ("json", '[\n\t"banana",\n\t"oat milk",\n\t"\\u00c4pfel"\n]'),
        ("json", '{"10": "Äpfel", "2": "oat milk", "0": "banana"}'),
        ("json", '{"oat milk": 1, "banana": 0, "Äpfel": 2}'),
        ("json", '{"version": 1, "classes": ["banana", "oat milk", "Äpfel"]}'),
        ("json", '{"0": ["n07753592", "banana"], "1": ["n07753593", "oat milk"], "2": ["n07753594", "Äpfel"]}'),
        ("json", '[{"id": 9, "name": "Äpfel"}, {"id": 1, "name": "banana"}, {"id": 2, "name": "oat milk"}]'),
        ("yaml", "train: images\nnames:\n  0: banana\n  1: oat milk\n  2: Äpfel"),
    ],
)
def test_a_file_gives_only_the_names(suffix, text, tmp_path):
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert listed(tmp_path, f"classes.{suffix}", text, encoding) == NAMES


@pytest.mark.parametrize(
    "names",
    [
        ["10 cent", "20 cent"],
        ["1 euro", "2 euro"],
        ["grade 0", "grade 1"],
        ["no coin", "10 cent", "2 euro"],
        ["0", "1", "2"],
        ["001.Albatross", "002.Auklet"],
        ["1.5 litres", "2.5 kg"],
        ["tench, Tinca tinca", "goldfish, Carassius auratus"],
        ["#1 pencil", '12" record', "-1"],
    ],
)
def test_names_that_only_look_numbered_stay_whole(names, tmp_path):
    assert listed(tmp_path, "classes.txt", "\n".join(names)) == names


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("classes.csv", "banana,yellow\nkiwi,green", "cannot tell which column"),
        ("classes.json", '{"banana": "yellow"}', "holds no list of names"),
        ("classes.json", '["banana", "kiwi"', "not valid"),
        ("classes.xlsx", "PK", "Save it as CSV"),
        ("classes.csv", "ClassId,ItemName", "has no names"),
        ("classes.txt", "\n", "has no names"),
    ],
)
def test_an_unclear_file_is_refused(name, text, message, tmp_path):
    with pytest.raises(StillroomError, match=message):
        listed(tmp_path, name, text)


def test_any_text_gives_names_or_a_message(tmp_path):
    pieces, generator = [*'01,,;\t\n\n\n"[]{}:.- #²', "name", "id", "kiwi", "[]", '["', '{"'], random.Random(0)
    for _ in range(600):
        text = "".join(generator.choices(pieces, k=generator.randint(0, 12)))
        with suppress(StillroomError):
            names = listed(tmp_path, generator.choice(["c.txt", "c.csv", "c.json"]), text)
            assert names
            assert all(name and name == name.strip() for name in names)
