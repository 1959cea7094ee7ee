"""Class names as words that a text encoder can read."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from stillroom.core.data.labels import spelling
from stillroom.core.errors import StillroomError, did_you_mean

_TEMPLATE = "a photo of {}."
# `101.`, `3)`, `007_` or a WordNet id before the name. A bare number may be part of it, as in `50_cent`.
_INDEX = re.compile(r"^(\d+[.)]|0\d+[\s_-]|n\d{8}[\s_-])[\s_-]*(?=[^\W\d_])")
_NUMBER = re.compile(r"^\d+ (?=\D)")
_FILLERS = {"category", "class", "cls", "cluster", "code", "folder", "group", "item", "label", "part", "product", "sku"}


def tidy(name: str) -> str:
    """`001.Oat_Milk`, `Oat-Milk` and `OatMilk` all give `oat milk`."""
    text = _INDEX.sub("", unicodedata.normalize("NFKC", name).strip())
    # A capital after two small letters starts a word, which leaves `iPhone` and `McIntosh` whole.
    letters = (
        f" {letter}" if letter.isupper() and at > 1 and all(map(str.islower, text[at - 2 : at])) else letter
        for at, letter in enumerate(text)
    )
    return re.sub(r"[\s_-]+", " ", "".join(letters)).strip().lower()


def is_code(name: str) -> bool:
    """Whether the name says nothing of what an image shows, as `SKU-17`, `n01440764`, `7` and `class_3` do."""
    text = unicodedata.normalize("NFKC", name).strip()
    words = re.findall(r"[^\W\d_]+", text)
    is_serial = any(map(str.isdigit, text)) and " " not in text

    def is_empty(word: str) -> bool:
        is_prefix = is_serial and len(word) <= (4 if word.isupper() else 2)
        return word.isascii() and (len(word) == 1 or is_prefix or (word.lower() in _FILLERS and word != text))

    return all(map(is_empty, words))


def prompts(classes: Sequence[str], descriptions: Mapping[str, Sequence[str]]) -> list[list[str]]:
    """The texts for each class: its descriptions, or else its name. A code without a description has none."""
    descriptions = {spelling(name): texts for name, texts in descriptions.items()}
    for name in descriptions:
        if name not in classes:
            raise StillroomError(f'data.descriptions: there is no class "{name}". {did_you_mean(name, classes)}')
    found = []
    for name, words in zip(classes, tidy_all(classes), strict=True):
        texts = [text.strip().rstrip(".") for text in descriptions.get(name, ()) if text.strip()]
        found.append([_TEMPLATE.format(text) for text in texts or ([] if is_code(name) else [words])])
    return found


def tidy_all(classes: Sequence[str]) -> list[str]:
    """Bare numbers go too, where every name has one and the names differ without them."""
    names = [tidy(name) for name in classes]
    bare = [_NUMBER.sub("", name) for name in names]
    return bare if len(set(bare) - set(names)) == len(names) else names
