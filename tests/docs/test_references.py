"""The manual names only what exists, and names all that is public."""

import re

import pytest

import backtape
from backtape.cli.overview import SECTIONS
from support.cli import all_commands, cli, flags_of
from support.manual import PAGES, blocks_of, name_of, prose_of, text_of
from support.shared_data import ROOT

COMMANDS = all_commands()
each_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def command_lines_of(page):
    shown = "\n".join(blocks_of(page, "sh", "console")).replace("\\\n", " ")
    return re.findall(r"(?:^|\$ |\$\(|=\S+ )backtape ([^#|)\n]*)", shown, re.MULTILINE) + re.findall(
        r"`backtape ([a-z][^`]*)`", prose_of(page)
    )


@each_page
def test_each_link_leads_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


@each_page
def test_each_command_and_flag_that_is_shown_exists(page):
    for words in map(str.split, command_lines_of(page)):
        meant = [name for name in COMMANDS if name.split()[: len(words)] == words[: len(name.split())]]
        assert meant, words
        flags = {match[1] for word in words if (match := re.match(r"\[?(--[a-z-]+)", word))}
        assert flags <= flags_of(COMMANDS[meant[0]]) | {"--help"}, words


def test_the_readme_links_to_every_page():
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in text_of("README.md")] == []


def test_the_public_names_are_those_that_are_listed():
    tables = re.findall(r"^\|.*", text_of("docs/python.md").partition("## Public names")[2], re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", "".join(tables))) - {"ok"} == set(backtape.__all__)
    assert all(getattr(backtape, name).__doc__ for name in backtape.__all__)


def test_every_command_is_listed_in_the_help_and_in_the_manual():
    names = {name.split()[0] for name in COMMANDS}
    assert sorted(name for section in SECTIONS.values() for name in section) == sorted(names)
    assert names <= set(re.findall(r"^  ([a-z-]+)  ", cli("--help").out, re.MULTILINE))
    assert names <= set(re.findall(r"`([a-z-]+)[ `]", text_of("docs/cli.md")))


def test_every_command_and_option_explains_itself():
    parts = {f"{name} {each.name}": each for name, command in COMMANDS.items() for each in command.params}
    assert [name for name, part in (COMMANDS | parts).items() if not part.help] == []


def test_every_setting_in_the_environment_is_in_the_manual():
    source = "".join(text_of(path) for folder in ("app", "adapters") for path in (ROOT / folder).rglob("*.py"))
    manual = "".join(map(text_of, PAGES))
    assert {name for name in re.findall(r'"(BACKTAPE_[A-Z_]*[A-Z])"', source) if name not in manual} == set()
