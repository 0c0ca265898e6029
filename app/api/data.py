"""`check_data`: how a file or DataFrame will be read."""

from collections.abc import Mapping
from typing import Any, get_args

from msgspec.structs import replace

from backtape.adapters.data.checks import DataCheck, Kind
from backtape.adapters.data.options import READING_OPTIONS, Spelling, as_keywords
from backtape.adapters.specs.conversion import convert
from backtape.events.errors import InputError, did_you_mean
from backtape.events.spec import MarketSpec


def check_data(source: Any, *, kind: Kind | None = None, **options: Any) -> DataCheck:
    """Read a path, a glob, a DataFrame or a list of these as a run would, and describe the result.

    `options` are the keys of `[market]` that say how to read, such as `calendar="XNYS"` or `date_order="dmy"`.
    `kind` is worked out from the columns when it is absent. Raises InputError when a run would refuse the data.
    """
    return check_in_words(source, kind, options, as_keywords)


def check_in_words(source: Any, kind: Kind | None, options: Mapping[str, Any], spelling: Spelling) -> DataCheck:
    """`spelling` rewrites the options that messages name into the form that the caller can type."""
    from backtape.adapters.data.checking import check_source

    if kind not in (None, *get_args(Kind)):
        raise InputError(f"{kind!r} is not a kind of data. {did_you_mean(str(kind), get_args(Kind))}")
    for option in options:
        if option not in READING_OPTIONS:
            raise InputError(f"{option!r} is not a reading option. {did_you_mean(option, READING_OPTIONS)}")
    given = {option: value for option, value in options.items() if value is not None}
    try:
        check = check_source(source, kind, convert(given, MarketSpec, "options"))
    except InputError as error:
        raise InputError(spelling(str(error))) from None
    return replace(check, warnings=tuple(map(spelling, check.warnings)))
