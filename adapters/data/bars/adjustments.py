"""Which splits and dividends become events: only those that the prices do not already allow for."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from backtape.adapters.data.bars.actions import read_actions
from backtape.adapters.data.bars.evidence import CLEAR_SPLIT, NEAR_MS, Evidence, day_of
from backtape.adapters.data.bars.instruments import Instrument
from backtape.adapters.data.bars.listings import Amounts, listed_amounts
from backtape.adapters.data.bars.spans import session_dates
from backtape.adapters.data.bars.unlisted import doubt_unlisted
from backtape.adapters.data.bars.warnings import describe_jumps
from backtape.adapters.data.cells.zones import to_utc, to_wall
from backtape.adapters.data.inputs import Input, about, gather, with_bars
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.series import Series
from backtape.adapters.data.sessions import Sessions
from backtape.events.errors import InputError, did_you_mean
from backtape.events.ticks import Bar, CorporateAction
from backtape.events.times import DAY_MS

_OVERRIDE = 'If not, set market.adjusted = "none", "splits" or "all".'

_LARGE_DIVIDEND = 0.1  # of the price: one this large must show in it
_QUOTED_IN_MINOR_UNITS = ("XLON", "LSE", "XJSE", "XTAE", "TASE")


def load_actions(
    inputs: Iterable[Input],
    instruments: dict[str, Instrument],
    sessions: Sessions | None,
    reading: Reading,
    last_bars: Mapping[str, Bar] | None = None,
    inside_bars: bool = True,
) -> list[CorporateAction]:
    gathered = gather(inputs, read_actions)
    listed: dict[str, list[Series]] = {symbol: [] for symbol in instruments}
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
        evidence = Evidence(own, (last_bars or {}).get(symbol), reading, inside_bars)
        beside_bars = replace(own.series, at=own.bars.open_at)
        splits = listed_amounts(beside_bars, listed[symbol], "split", evidence)
        applied = _splits_to_apply(splits, evidence)
        dividends = listed_amounts(beside_bars, listed[symbol], "dividend", evidence)
        paid = _dividends_to_pay(dividends, applied, evidence)
        _doubt_dividend_basis(paid, splits, applied, own, reading)
        if reading.spec.adjusted != "all":
            doubt_unlisted(own, [*splits, *dividends], evidence)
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


def _describe(at: int, ratio: float) -> str:
    return f"the split of {ratio:g} for 1 on {day_of(at)}"


def _shows_in_prices(at: int, ratio: float, evidence: Evidence) -> bool | None:
    """None for a split that is too small to see, or that has no price before it."""
    expected, fall = math.log(ratio), evidence.fall_at(at)
    if abs(expected) < CLEAR_SPLIT or fall is None:
        return None
    if abs(fall + expected) < abs(expected) / 4 and not evidence.is_inside_a_bar(at):
        doubt = f"prices move the opposite way at {_describe(at, ratio)}"
        evidence.object_to(at, doubt, "Give a split as new shares for each old one")
        return evidence.reading.spec.trust_actions
    return abs(fall - expected) < abs(fall)


def _is_misdated(at: int, splits: Amounts, shows: dict[int, bool | None], evidence: Evidence) -> bool:
    """For a split that the prices do not show on its day: whether they show it on another."""
    ratio, shown = splits[at], [other for other in splits if shows[other]]
    twins = [other for other in shown if abs(other - at) < NEAR_MS and math.isclose(splits[other], ratio, rel_tol=1e-3)]
    if twins and evidence.reading.spec.adjusted == "none":
        doubt = f"{_describe(at, ratio)} is also listed on {day_of(twins[0])}, and prices jump only then"
        evidence.object_to(at, doubt, "Keep only its ex-date")
    likely = evidence.gap_near(at, ratio, shown)
    if likely is not None:
        doubt = f"prices do not jump at {_describe(at, ratio)}, but they do on {day_of(likely)}"
        evidence.object_to(at, doubt, f"Date it {day_of(likely)}, the first day of trading in new shares", likely)
    return likely is not None


def _splits_to_apply(splits: Amounts, evidence: Evidence) -> Amounts:
    reading, place = evidence.reading, evidence.place
    adjusted = reading.spec.adjusted
    shows = {at: _shows_in_prices(at, ratio, evidence) for at, ratio in splits.items()}
    if adjusted not in (None, "none"):
        return {}
    seen = [shown for shown in shows.values() if shown is not None]
    usually = any(seen) if seen else "yfinance" not in evidence.facts
    applied = {}
    for at, ratio in splits.items():
        split, row = _describe(at, ratio), evidence.row_of(at)
        is_trusted = shows[at] is False and _is_misdated(at, splits, shows, evidence) and reading.spec.trust_actions
        applies = adjusted == "none" or is_trusted or (usually if shows[at] is None else shows[at])
        if applies and evidence.is_inside_a_bar(at) and not evidence.gaps_by(row, ratio) and evidence.is_in_run(at):
            raise InputError(
                f"{place}: {split} falls inside a bar, whose prices are then partly of old shares and partly of new "
                'ones. Use daily bars, or prices that are adjusted for splits with market.adjusted = "splits".'
            )
        if applies:
            applied[at] = ratio
        if is_trusted or evidence.close_before(row) is None:  # nothing is held before a run's first bar
            continue
        if adjusted is None:
            verdict = f"not adjusted for {split}, so it is applied"
            if not applies:
                verdict = f"already adjusted for {split}, so it is left out"
            reading.warn(place, f"prices {'were taken to be' if shows[at] is None else 'are'} {verdict}. {_OVERRIDE}")
        elif shows[at] is False:
            reading.warn(place, f'prices do not jump at {split}, yet market.adjusted = "none" has it applied.')
    return applied


def _dividends_to_pay(dividends: Amounts, applied: Amounts, evidence: Evidence) -> Amounts:
    reading, facts = evidence.reading, evidence.facts
    adjusted = reading.spec.adjusted
    befores = {at: evidence.close_before(evidence.row_of(at)) for at in dividends}
    if adjusted is None and dividends:
        if "yfinance" in facts and "adj_close" not in facts and not applied:
            adjusted = "all"
            verdict = "with no Adj Close column, yfinance's prices were taken to include dividends, so none is paid"
        else:
            verdict = "prices were taken not to include dividends, so each is paid in cash on its ex-date"
        if any(befores.values()):
            reading.warn(evidence.place, f"{verdict}. {_OVERRIDE}")
    if adjusted == "all":
        return {}
    yields = []
    for at, amount in dividends.items():
        if (before := befores[at]) is not None:
            row = evidence.row_of(at)
            price = before / math.prod(ratio for day, ratio in applied.items() if evidence.row_of(day) == row)
            _check_dividend(at, amount, price, evidence)
            yields.append(amount / price)
    if yields and max(yields) < 0.0005 and reading.spec.calendar.strip().upper() in _QUOTED_IN_MINOR_UNITS:
        reading.warn(
            evidence.place,
            f"no dividend is above {max(yields):.3%} of the price, as if the prices were in a minor unit such as pence "
            "and the dividends were not. If so, set market.price_scale = 0.01.",
        )
    return {at: amount for at, amount in dividends.items() if amount > 0}


def _check_dividend(at: int, amount: float, price: float, evidence: Evidence) -> None:
    dividend = f"the dividend of {amount:g} on {day_of(at)}"
    minor_unit = f"If it is in a minor unit such as pence or cents, write it as {amount / 100:g}"
    if not 0 < amount < price:
        raise InputError(
            f"{evidence.place}: {dividend} is not between zero and the price, {price:g}. "
            f"Give it for one share, in the prices' currency.{f' {minor_unit}.' if 0 < amount < 20 * price else ''}"
        )
    fall = price - evidence.bars.low[evidence.row_of(at)]
    if amount < _LARGE_DIVIDEND * price or fall > amount / 4:
        return
    doubt = f"{dividend} is {amount / price:.0%} of the price, which falls by only {max(fall, 0) / price:.1%} then"
    likely = evidence.gap_near(at, price / (price - amount), [])
    if likely is None:
        remedy = f'{minor_unit}. If the prices already allow for it, set market.adjusted = "all". Otherwise correct it'
    else:
        remedy = f"The price falls by that much on {day_of(likely)}, so give that as its ex-date"
    evidence.object_to(at, doubt, remedy)


def _doubt_dividend_basis(paid: Amounts, splits: Amounts, applied: Amounts, own: Instrument, reading: Reading) -> None:
    """Dividends fall at a split when prices do, and otherwise not. Two vendors may disagree on it."""
    for at, ratio in splits.items():
        before, after = ([paid[day] for day in paid if (day >= at) == side] for side in (False, True))
        if before and after and abs(math.log(ratio)) >= CLEAR_SPLIT:
            fall = math.log(before[-1] / after[0])
            if (abs(fall - math.log(ratio)) < abs(fall)) != (at in applied):
                reading.warn(
                    own.place,
                    f"the dividends before the split on {day_of(at)} seem to be for "
                    f"{'new' if at in applied else 'old'} shares, and the prices are not. They are paid as written, "
                    f"so {'multiply' if at in applied else 'divide'} them by {ratio:g} if that is so.",
                )
