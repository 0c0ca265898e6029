"""Which headlines a skill's model gets from format 2 on: those about the run's symbols first, found by whole words."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice, zip_longest

from backtape.engine.market.tickers import tags_of
from backtape.engine.model.masks import BlindMask, spellings_of
from backtape.engine.model.scene import Scene
from backtape.events.calls import Json
from backtape.events.ticks import Headline

_SHORTEST_TELLING_TICKER = 3  # a shorter one in a title is more often a word


def headlines(scene: Scene, count: int, within: str, symbol: str | None = None, query: str = "") -> list[Json]:
    """Oldest first. The symbols take turns at the newest, so that a busy one does not crowd out the others."""
    words = [word for each in query.casefold().split() if (word := each.strip("\"',;"))]
    patterns = [re.compile(rf"(?<!\w){re.escape(word)}(?!\w)") for word in words]
    known = list(_with_symbols(scene, within, symbol))
    by_symbol: dict[str, list[int]] = {each: [] for each in scene.mask.symbols}
    others: list[int] = []
    for index, (headline, about) in reversed(list(enumerate(known))):
        if symbol is not None and symbol not in about:
            continue
        text = _searched_text(scene, headline, about) if patterns else ""
        if all(pattern.search(text) for pattern in patterns):
            for found in [by_symbol[each] for each in about if symbol in (None, each)] or [others]:
                found.append(index)
    turns = (
        index
        for turn in zip_longest(*by_symbol.values())
        for index in sorted((each for each in turn if each is not None), reverse=True)
    )
    return [scene.headline(*known[index]) for index in sorted(islice(dict.fromkeys(chain(turns, others)), count))]


def _with_symbols(scene: Scene, within: str, symbol: str | None) -> Iterator[tuple[Headline, list[str]]]:
    """A headline concerns the symbols that it is tagged with, and those that its title names."""
    ctx, symbols = scene.ctx, tuple(scene.mask.symbols)
    if symbol is not None:
        ctx._view.named(symbol)
    tagged = {each: set(map(id, ctx.news(each, within=within))) for each in symbols}
    named, names = _names_of(symbols)
    for headline in ctx.news(within=within):
        in_title = {named[(match.lastindex or 1) - 1] for match in names.finditer(headline.title)}
        yield headline, [each for each in symbols if each in in_title or id(headline) in tagged[each]]


@lru_cache(maxsize=16)
def _names_of(symbols: tuple[str, ...]) -> tuple[list[str], re.Pattern[str]]:
    bases = {symbol: tags_of(symbol, keeps_share_class=True)[1:] for symbol in symbols}  # a class of shares has none
    named = [symbol for symbol in symbols if any(len(base) >= _SHORTEST_TELLING_TICKER for base in bases[symbol])]
    spellings = "|".join(f"({spellings_of(symbol)})" for symbol in named)
    return named, re.compile(rf"(?<!\w)(?:{spellings or '(?!)'})(?!\w)")


def _searched_text(scene: Scene, headline: Headline, about: list[str]) -> str:
    """Only what is shown, or a search could unmask."""
    shown = scene.headline(headline, about)
    bases = [] if isinstance(scene.mask, BlindMask) else [tags_of(each, keeps_share_class=True)[-1] for each in about]
    return " ".join([shown["title"], shown.get("summary", ""), *shown.get("symbols", ()), *bases]).casefold()
