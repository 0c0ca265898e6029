"""The README and the manual's pages, and the code that they show."""

import re

from support.shared_data import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/*/README.md"))]
_FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def prose_of(page):
    return _FENCED.sub("", text_of(page))


def blocks_of(page, *languages):
    return [code for language, code in _FENCED.findall(text_of(page)) if language in languages]


def name_of(page):
    return str(page.relative_to(ROOT))
