"""An agent's features methods: bars go in as a DataFrame, and what comes back is checked and made into arrays."""

import dis
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from backtape.adapters.agent_code.building import on_disk, reported
from backtape.engine.features.decorator import marked_methods
from backtape.engine.features.history import FIELDS, Bars
from backtape.engine.features.table import Block, Column, FeatureError, Key
from backtape.engine.market.columns import Times
from backtape.engine.research import StoredFiles

_SHAPE = 'Return columns by name, as in {"side": side}, or a DataFrame.'
_FIELD_NAMES = pd.Index(FIELDS)
_TIME = pd.DatetimeTZDtype("ms", "UTC")
_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")


class _UnfitError(Exception):
    """What is wrong with a method's result."""


def feature_methods(
    make: Callable[[], object], files: Mapping[str, bytes], folder: str | None
) -> list["FeatureMethod"]:
    """`make` builds a fresh agent."""
    agent = make()
    return [
        FeatureMethod(make, agent, name, is_panel, StoredFiles(files), folder)
        for name, is_panel in marked_methods(type(agent)).items()
    ]


class FeatureMethod:
    def __init__(
        self,
        make: Callable[[], object],
        agent: object,
        name: str,
        is_panel: bool,
        files: StoredFiles,
        folder: str | None,
    ) -> None:
        self.is_panel = is_panel
        self._make = make
        self._name = name
        self._folder = folder
        self._full_name = f"{type(agent).__name__}.{name}"
        method = getattr(agent, name)
        self._place = _place_of_return(method, folder)
        self.title = f"{self._place}: {self._full_name}"
        self._extras = (files,) if _takes(method, 2) and (not _takes(method, 1) or _names_ctx(method)) else ()
        if inspect.iscoroutinefunction(method) or not _takes(method, 1 + len(self._extras)):
            raise FeatureError(f"{self.title} must take the bars. Write it as `def {name}(self, bars)`, not async.")

    def __call__(self, bars: Mapping[str, Bars], quietly: bool = False) -> Block:
        symbols = tuple(bars)
        at, frame = _panel_frame(bars) if self.is_panel else _symbol_frame(symbols[0], bars[symbols[0]])
        index, method = frame.index, getattr(self._make(), self._name)
        given = f"{len(at):,} bars" if self.is_panel else f"{len(at):,} bars of {symbols[0]}"
        with (
            warnings.catch_warnings(action="ignore") if quietly else nullcontext(),
            reported(f"{self._full_name} failed on {given}", self._place, self._folder, FeatureError),
        ):
            result = method(frame, *self._extras)
        try:
            columns = dict(_columns(result, index, symbols, self.is_panel))
            if not columns:
                raise _UnfitError(f"no column. {_SHAPE}")
        except _UnfitError as unfit:
            raise FeatureError(f"{self.title}, given {given}, returned {unfit}") from None
        return Block(at, columns)


def _takes(method: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(method).bind(*[None] * count)
    except TypeError:
        return False
    return True


def _names_ctx(method: Callable[..., object]) -> bool:
    return list(inspect.signature(method).parameters)[1:2] == ["ctx"]


def _place_of_return(method: Callable[..., object], folder: str | None) -> str:
    """The line of its `return` if it has one only, and otherwise its first."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    if code is None:
        return "agent"
    returns = (step.positions for step in dis.get_instructions(code) if step.opname.startswith("RETURN_"))
    lines = {positions.lineno for positions in returns if positions and positions.lineno}
    return f"{on_disk(code.co_filename, folder)}, line {lines.pop() if len(lines) == 1 else code.co_firstlineno}"


def _index(at: Times) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(at.copy(), dtype=_TIME, name="close_time", copy=False)


def _symbol_frame(symbol: str, bars: Bars) -> tuple[Times, pd.DataFrame]:
    """A copy: the method may change it, and a slice would lead to the rows after a cut."""
    frame = pd.DataFrame(bars.values.copy().T, _index(bars.close_at), _FIELD_NAMES[: len(bars.values)], copy=False)
    frame.attrs["symbol"] = symbol
    return bars.close_at, frame


def _panel_frame(bars: Mapping[str, Bars]) -> tuple[Times, pd.DataFrame]:
    """NaN where a symbol has no bar."""
    at = next(iter(bars.values())).close_at
    if not all(np.array_equal(each.close_at, at) for each in bars.values()):
        at = np.unique(np.concatenate([each.close_at for each in bars.values()]))
    fields = FIELDS[: max(len(each.values) for each in bars.values())]
    values = np.full((len(fields), len(bars), len(at)), np.nan)
    for position, each in enumerate(bars.values()):
        rows = slice(None) if len(each.close_at) == len(at) else at.searchsorted(each.close_at)
        values[: len(each.values), position][:, rows] = each.values
    columns = pd.MultiIndex.from_product([fields, list(bars)], names=["field", "symbol"])
    frame = pd.DataFrame(values.reshape(len(columns), len(at)).T, _index(at), columns, copy=False)
    frame.attrs["symbols"] = tuple(bars)
    return at, frame


def _columns(result: Any, index: pd.Index, symbols: tuple[str, ...], is_panel: bool) -> Iterator[tuple[Key, Column]]:
    if isinstance(result, pd.DataFrame):
        if not result.columns.is_unique:
            raise _UnfitError(f"the column {result.columns[result.columns.duplicated()][0]!r} twice. Rename one.")
        if is_panel and len(result.columns) and set(result.columns) <= set(symbols):
            raise _UnfitError('a column for each symbol, but no name for them. Return {"name": frame}.')
        result = {name: _part(result[name]) for name in result.columns.unique(level=0)}
    if not isinstance(result, Mapping):
        raise _UnfitError(f"{'nothing' if result is None else f'a {type(result).__name__}'}. {_SHAPE}")
    for name, values in result.items():
        if not isinstance(name, str):
            raise _UnfitError(f"a column named {name!r}. Name each with text.")
        if not is_panel:
            yield (str(name), symbols[0]), _array(values, index, repr(name))
        elif isinstance(values, pd.DataFrame | Mapping):
            for symbol, own in values.items():
                if symbol not in symbols:
                    raise _UnfitError(f"{name!r} with the column {symbol!r}. Give it one for each symbol of the run.")
                yield (str(name), str(symbol)), _array(own, index, f"{name!r} for {symbol}")
        elif isinstance(values, np.ndarray) and values.shape[1:] == (len(symbols),):
            for symbol, own in zip(symbols, values.T, strict=True):
                yield (str(name), symbol), _array(own, index, f"{name!r} for {symbol}")
        else:
            yield (str(name), None), _array(values, index, repr(name))


def _part(values: Any) -> Any:
    """A column that was added to a panel's frame has an empty symbol."""
    return values[""] if isinstance(values, pd.DataFrame) and list(values.columns) == [""] else values


def _array(values: Any, index: pd.Index, name: str) -> Column:
    shape: tuple[int, ...] = (len(values),) if isinstance(values, list | tuple) else getattr(values, "shape", ())
    if not shape:
        raise _UnfitError(f"{name} as a {type(values).__name__}. Give a Series or an array, with a value for each bar.")
    if len(shape) != 1:
        raise _UnfitError(f"{name} with the shape {tuple(shape)}. Give each of its columns a name of its own.")
    if shape[0] != len(index):
        raise _UnfitError(
            f"{name} with {shape[0]:,} values. Give one for each bar: keep the rows that are NaN, "
            "or use .reindex(bars.index)."
        )
    if isinstance(values, pd.Series) and not (
        values.index.equals(index) or values.index.equals(pd.RangeIndex(len(index)))
    ):
        raise _UnfitError(f"{name} with another index than the bars'. Use .reindex(bars.index).")
    is_plain = type(values) is np.ndarray
    array: Column = (
        values.copy()
        if is_plain
        else (values if isinstance(values, pd.Series) else pd.Series(values)).to_numpy(copy=True)
    )
    if array.dtype.kind in "biuf":
        return array
    if array.dtype != object or (kind := pd.api.types.infer_dtype(array[pd.notna(array)])) not in _NUMBERS:
        kind = kind if array.dtype == object else str(array.dtype)
        raise _UnfitError(f"{name} with {kind} values. Give numbers or booleans, such as a code for each label.")
    return np.where(pd.isna(array), np.nan, array).astype(float)
