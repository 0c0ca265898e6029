"""A spec's sources, read and put together."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from backtape.adapters.data.bars.adjustments import load_actions
from backtape.adapters.data.bars.instruments import load_bars, reopenings
from backtape.adapters.data.bars.lengths import parse_length
from backtape.adapters.data.bars.marks import load_marks
from backtape.adapters.data.cells.zones import checked_zone
from backtape.adapters.data.funding import load_funding
from backtape.adapters.data.inputs import read_inputs
from backtape.adapters.data.keys import DATA_KEYS
from backtape.adapters.data.news import load_news
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.sources import sources_of
from backtape.adapters.dated_tables import load_tables
from backtape.adapters.market_days import session_days
from backtape.engine.market.columns import MarketData
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec
from backtape.events.ticks import Bar


def assemble_market(
    spec: MarketSpec, last_bars: Mapping[str, Bar] | None = None, actions_inside_bars: bool = True
) -> MarketData:
    reading = start_reading(spec)
    inputs = {key: read_inputs(sources_of(spec, key), "bars" if key == "mark" else key, reading) for key in DATA_KEYS}
    if not sources_of(spec, "bars"):
        raise InputError('market.bars is missing. Name a file of bars, such as bars = "btc-5m.csv".')
    instruments, sessions = load_bars(inputs["bars"], reading)
    funding = load_funding(inputs["funding"], list(instruments), reading)
    news = load_news(inputs["news"], reading, list(instruments))
    actions = load_actions(inputs["actions"], instruments, sessions, reading, last_bars, actions_inside_bars)
    marks = load_marks(inputs["mark"], instruments, reading)
    last_close = max(int(instrument.bars.close_at[-1]) for instrument in instruments.values())
    pa.default_memory_pool().release_unused()  # the run would otherwise carry what parsing used
    return MarketData(
        bars={symbol: instrument.bars for symbol, instrument in instruments.items()},
        funding=funding,
        news=news,
        actions=actions,
        marks=marks,
        rows=load_tables(spec, list(instruments), reading),
        days=session_days(sessions, np.concatenate([own.bars.close_at for own in instruments.values()]))
        if sessions
        else (),
        reopenings=reopenings(instruments.values(), sessions),
        utc_offset_ms=sessions.standard_offset_ms(last_close) if sessions else 0,
        warnings=finish_reading(reading),
    )


def start_reading(spec: MarketSpec) -> Reading:
    """A wrong option is an error even when no file turns out to need it."""
    for option in ("timezone", "news_timezone"):
        if (name := getattr(spec, option)) is not None:
            checked_zone(name, f"market.{option}")
    if spec.interval is not None:
        parse_length(spec.interval)
    try:
        "time".encode(spec.encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(
            f'market.encoding: {spec.encoding!r} is not an encoding. Write it like "cp1252" or "gbk".'
        ) from None
    return Reading(spec)


def finish_reading(reading: Reading) -> list[str]:
    """The warnings, once it is known that each option met the file that it was meant for."""
    spec = reading.spec
    for meaning, column in spec.columns.items():
        if meaning not in reading.columns_found:
            raise InputError(f"market.columns: no file has a column {column!r} for {meaning}. Check the header.")
    for column in spec.where:
        if column not in reading.where_found:
            raise InputError(f"market.where: no file has a column {column!r}. Check the header.")
    if spec.timezone and not reading.met_wall_clock and str(checked_zone(spec.timezone, "market.timezone")) != "UTC":
        effect = "only sets where days end" if spec.calendar == "24/7" else "changed nothing"
        reading.warn("market.timezone", f"{effect}, because every time is an epoch number or names its zone.")
    return reading.warnings()
