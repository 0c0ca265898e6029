"""Which splits and dividends become events: only those that the prices do not already allow for."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from backtape.adapters.data.bars.actions import read_actions
from backtape.adapters.data.bars.instruments import Instrument
from backtape.adapters.data.bars.spans import session_dates
from backtape.adapters.data.bars.warnings import describe_jumps
from backtape.adapters.data.cells.zones import to_utc, to_wall
from backtape.adapters.data.inputs import Input, about, gather, with_bars
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.series import Series
from backtape.adapters.data.sessions import Sessions
from backtape.engine.market.columns import BarTable
from backtape.events.errors import InputError, did_you_mean
from backtape.events.ticks import CorporateAction
from backtape.events.times import DAY_MS, to_iso

_CLEAR_SPLIT = math.log(1.2)  # a smaller one can hide in an ordinary night's move
_OVERRIDE = 'If not, set market.adjusted = "none", "splits" or "all".'

Amounts = dict[int, float]  # by the time at which each takes effect


def load_actions(
    inputs: Iterable[Input], instruments: dict[str, Instrument], sessions: Sessions | None, reading: Reading
) -> list[CorporateAction]:
    gathered = gather(inputs, read_actions)
    listed = {symbol: [replace(own.series, at=own.bars.open_at)] for symbol, own in instruments.items()}
    for symbol, parts in gathered.items():
        name = reading.name(parts[0].origins[0])
        if owner := with_bars(symbol, list(instruments), alone=len(gathered) == 1):
            listed[owner] += [_on_ex_dates(part, instruments[owner], sessions) for part in parts]
        elif len(gathered) == 1:
            raise InputError(
                f"{name}: there are actions for {symbol!r}, which has no bars. {did_you_mean(symbol, instruments)} "
                'List each file under its symbol: actions = { SYMBOL = "file" }.'
            )
        else:
            reading.warn(about(name, symbol), "splits and dividends of a symbol without bars were left out.")
    actions = []
    for symbol, own in instruments.items():
        splits = _amounts(listed[symbol], "split", own.bars, reading)
        applied = _splits_to_apply(splits, own, reading)
        paid = _dividends_to_pay(_amounts(listed[symbol], "dividend", own.bars, reading), applied, own, reading)
        _doubt_dividend_basis(paid, splits, applied, own, reading)
        if jumps := describe_jumps(own.bars, list(applied)):
            reading.warn(own.place, jumps)
        actions += [CorporateAction(symbol, at, applied.get(at, 1.0), paid.get(at, 0.0)) for at in applied | paid]
    return sorted(actions, key=lambda action: (action.at, action.symbol))


def _on_ex_dates(listed: Series, own: Instrument, sessions: Sessions | None) -> Series:
    """Each action at its session's open, or at the day's first bar when trading starts before that."""
    zone, zoned, open_at = sessions.zone if sessions else own.series.zone, listed.values["zoned"], own.bars.open_at
    local = session_dates(listed.at, sessions) if sessions else to_wall(listed.at, zone)
    dates = np.where(zoned & (listed.at % DAY_MS != 0), local, listed.at) // DAY_MS * DAY_MS
    at = to_utc(dates, zone, skip_forward=True)
    first_bar = np.append(open_at, np.iinfo(np.int64).max)[np.searchsorted(open_at, at)]
    if sessions is None:  # a day's bar may run from New York's midnight, and so reach into the ex-date in UTC
        return replace(listed, at=np.where(first_bar < at + DAY_MS, first_bar, at))
    session = np.searchsorted(sessions.dates, dates)
    known = (session < len(sessions.dates)) & (dates >= sessions.dates[0])
    return replace(listed, at=np.where(known, np.minimum(sessions.opens[np.where(known, session, 0)], first_bar), at))


def _bar_after(at: int, bars: BarTable) -> int:
    return int(np.searchsorted(bars.close_at, at, side="right"))


def _day(at: int) -> str:
    return to_iso(at)[:10]


def _amounts(parts: list[Series], kind: str, bars: BarTable, reading: Reading) -> Amounts:
    """The actions between the first bar and the last. One that two tables both give counts once."""
    found: dict[int, tuple[float, int]] = {}
    for part in parts:
        amounts = part.values.get(kind, np.zeros(0))
        rows = np.flatnonzero(amounts)
        for at, amount, origin in zip(*(c[rows].tolist() for c in (part.at, amounts, part.origins)), strict=True):
            if 0 < _bar_after(at, bars) < len(bars):
                known, known_origin = found.setdefault(at, (amount, origin))
                if not math.isclose(known, amount, rel_tol=1e-5):
                    raise InputError(
                        f"{reading.places(known_origin, origin)}: two {kind}s on {_day(at)}, {known:g} and "
                        f"{amount:g}. Remove one, or combine them in one row."
                    )
    return {at: amount for at, (amount, _) in sorted(found.items())}


def _shows_in_prices(at: int, ratio: float, own: Instrument) -> bool | None:
    """None for a split that is too small to see."""
    row, expected = _bar_after(at, own.bars), math.log(ratio)
    if abs(expected) < _CLEAR_SPLIT:
        return None
    jump = math.log(own.bars.close[row - 1] / own.bars.open[row])
    if abs(jump + expected) < abs(expected) / 4:
        raise InputError(
            f"{own.place}: prices move the opposite way at the split of {ratio:g} for 1 on {_day(at)}. "
            "Give a split as new shares for each old one."
        )
    return abs(jump - expected) < abs(jump)


def _splits_to_apply(splits: Amounts, own: Instrument, reading: Reading) -> Amounts:
    adjusted = reading.spec.adjusted
    shows = {at: _shows_in_prices(at, ratio, own) for at, ratio in splits.items()}
    seen = [shown for shown in shows.values() if shown is not None]
    usually = any(seen) if seen else "yfinance" not in own.series.facts
    applied = {}
    for at, ratio in splits.items():
        split = f"the split of {ratio:g} for 1 on {_day(at)}"
        applies = adjusted == "none" if adjusted else usually if shows[at] is None else shows[at]
        if adjusted is None:
            verdict = f"not adjusted for {split}, so it is applied"
            if not applies:
                verdict = f"already adjusted for {split}, so it is left out"
            reading.warn(
                own.place, f"prices {'were taken to be' if shows[at] is None else 'are'} {verdict}. {_OVERRIDE}"
            )
        elif applies and shows[at] is False:
            reading.warn(own.place, f'prices do not jump at {split}, yet market.adjusted = "none" has it applied.')
        if applies:
            applied[at] = ratio
    return applied


def _dividends_to_pay(dividends: Amounts, applied: Amounts, own: Instrument, reading: Reading) -> Amounts:
    adjusted, facts = reading.spec.adjusted, own.series.facts
    if adjusted is None and dividends:
        if "yfinance" in facts and "adj_close" not in facts and not applied:
            adjusted = "all"
            verdict = "with no Adj Close column, yfinance's prices were taken to include dividends, so none is paid"
        else:
            verdict = "prices were taken not to include dividends, so each is paid in cash on its ex-date"
        reading.warn(own.place, f"{verdict}. {_OVERRIDE}")
    if adjusted == "all":
        return {}
    for at, amount in dividends.items():
        if not 0 < amount < (price := own.bars.close[_bar_after(at, own.bars) - 1] / applied.get(at, 1.0)):
            raise InputError(
                f"{own.place}: the dividend of {amount:g} on {_day(at)} is not between zero and the price, {price:g}. "
                "Give it for one share, in the prices' currency."
            )
    return dividends


def _doubt_dividend_basis(paid: Amounts, splits: Amounts, applied: Amounts, own: Instrument, reading: Reading) -> None:
    """Dividends fall at a split when prices do, and otherwise not. Two vendors may disagree on it."""
    for at, ratio in splits.items():
        before, after = ([paid[day] for day in paid if (day >= at) == side] for side in (False, True))
        if before and after and abs(math.log(ratio)) >= _CLEAR_SPLIT:
            fall = math.log(before[-1] / after[0])
            if (abs(fall - math.log(ratio)) < abs(fall)) != (at in applied):
                reading.warn(
                    own.place,
                    f"the dividends before the split on {_day(at)} seem to be for "
                    f"{'new' if at in applied else 'old'} shares, and the prices are not. They are paid as written, "
                    f"so {'multiply' if at in applied else 'divide'} them by {ratio:g} if that is so.",
                )
