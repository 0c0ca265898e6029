"""Mark prices: bars of the price by which an exchange liquidates positions and charges funding."""

from collections.abc import Iterable, Mapping

from backtape.adapters.data.bars.instruments import Instrument, place_instruments
from backtape.adapters.data.bars.prices import read_marks
from backtape.adapters.data.inputs import Input, gather, under_traded_symbols
from backtape.adapters.data.reading import Reading
from backtape.engine.market.columns import BarTable
from backtape.events.errors import InputError


def load_marks(inputs: Iterable[Input], traded: Mapping[str, Instrument], reading: Reading) -> dict[str, BarTable]:
    parts = under_traded_symbols(gather(inputs, read_marks), list(traded), "mark", reading)
    if not parts:
        return {}
    marks, _ = place_instruments(parts, "mark prices", reading, {symbol: traded[symbol].length for symbol in parts})
    for symbol, own in marks.items():
        if own.length != traded[symbol].length:
            raise InputError(
                f"{own.place}: the mark prices are {own.length} bars, and the traded prices are "
                f"{traded[symbol].length} bars. Give both at one length."
            )
    return {symbol: own.bars for symbol, own in marks.items()}
