"""The code blocks of the README and the docs."""

import re

from workshop import ROOT

PAGES = [*(ROOT / f"{name}.md" for name in ("README", "CONTRIBUTING", "CHANGELOG")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    """Each block in `language`, with the name of its page."""
    found = ((page.name, re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)) for page in PAGES)
    return [(name, text) for name, own in found for kind, text in own if kind == language]


def snippet(words, language="sh"):
    """The one block that holds `words`. test_docs.py sees to it that some test asks for each block."""
    (text,) = [text for _, text in blocks(language) if words in text]
    return text
