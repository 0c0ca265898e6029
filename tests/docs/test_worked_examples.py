"""The manual's tables of bars and fills are what the broker does, for longs and for shorts."""

import re

import pytest

from support.harness import first, mirrored, play
from support.manual import text_of

each_side = pytest.mark.parametrize("side", ["buy", "sell"])


def rows_of(page):
    """Each table row that begins with a bar, as that bar and the other cells."""
    rows = re.findall(r"^\| (\d+), (\d+), (\d+), (\d+) \| (.*) \|$", text_of(page), re.MULTILINE)
    assert rows
    return [(tuple(map(int, bar)), cells.split(" | ")) for *bar, cells in rows]


def price_in(cell):
    return int(found[0]) if (found := re.search(r"\d+", cell)) else None


@each_side
@pytest.mark.parametrize(("bar", "cells"), rows_of("docs/trading-rules.md"))
def test_the_fills_inside_a_bar(bar, cells, side):
    entry, leaving, _ = cells
    levels = {"take_profit": 110, "stop_loss": 95}
    if entry != "Earlier":
        levels[entry.split()[0].lower()] = price_in(entry)
    order = {name: mirrored(side, price) for name, price in levels.items()}
    played = play(mirrored(side, [100, 100, bar]), first(lambda ctx: getattr(ctx, side)(qty=1, **order)))
    expected = [(price_in(entry) or 100, "ambiguous" in entry), (price_in(leaving), "ambiguous" in leaving)]
    fills = [(mirrored(side, float(fill.price)), fill.ambiguous) for fill in played.of("fill")]
    assert fills == [each for each in expected if each[0]]


@pytest.mark.parametrize(("bar", "cells"), rows_of("docs/orders.md"))
def test_the_trailing_stop(bar, cells):
    (result,) = cells
    falling = (bar[3], bar[3], 80, 80)
    played = play([100, 100, bar, falling], first(lambda ctx: ctx.buy(qty=1, trail_pct=10)))
    assert played.fills[1] == (2 if "fires" in result else 3, "sell", price_in(result))
    assert any(played.field("fill", "ambiguous")) == ("ambiguous" in result)
