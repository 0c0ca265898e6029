"""One door for every spec, so that equal specs give equal logs however they were written."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from backtape.adapters.data.keys import DATA_KEYS
from backtape.adapters.specs.conversion import convert, refuse
from backtape.adapters.specs.models import normal_model
from backtape.adapters.specs.paths import (
    absolute_agent,
    absolute_benchmark,
    absolute_files,
    absolute_skill,
    absolute_source,
)
from backtape.adapters.specs.rules import broken_rules
from backtape.adapters.specs.toml_files import read_toml
from backtape.adapters.specs.values import json_data
from backtape.events.errors import InputError
from backtape.events.spec import Spec
from backtape.events.times import to_datetime, to_ms


def load_spec(spec: str | os.PathLike[str] | Spec | Mapping[str, Any]) -> Spec:
    """The spec, checked and in normal form. It may still lack an agent or bars: not every caller needs them."""
    if isinstance(spec, str | os.PathLike):
        path = Path(os.path.expanduser(spec))
        return checked_spec(read_toml(path), path.absolute().parent, os.fspath(spec))
    if not isinstance(spec, Spec | Mapping):
        raise InputError(f"A spec is the path of a TOML file, a Spec or a dict, not a {type(spec).__name__}.")
    return checked_spec(spec, Path.cwd(), "spec")


def checked_spec(data: Spec | Mapping[str, Any], folder: Path, place: str) -> Spec:
    """`folder` is where relative paths start, and `place` is how messages name the spec."""
    spec = convert(data, Spec, place)
    folder = folder.resolve()
    found: list[str] = []

    def normal(key: str, normalise: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return normalise(*arguments, key)
        except InputError as error:
            found.append(str(error))
            return None

    market = replace(
        spec.market,
        start=normal("market.start", _date_or_time, spec.market.start),
        end=normal("market.end", _date_or_time, spec.market.end),
        benchmark=normal("market.benchmark", absolute_benchmark, spec.market.benchmark, folder),
        data={
            name: replace(table, source=normal(f"market.data.{name}.source", absolute_source, table.source, folder))
            for name, table in spec.market.data.items()
        },
        **{
            key: normal(f"market.{key}", absolute_source, getattr(spec.market, key), folder)
            for key in spec.market.__struct_fields__
            if key in DATA_KEYS
        },
    )
    agent = replace(
        spec.agent,
        python=normal("agent.python", absolute_agent, spec.agent.python, folder),
        skill=normal("agent.skill", absolute_skill, spec.agent.skill, folder),
        files=normal("agent.files", absolute_files, spec.agent.files, folder),
        params=normal("agent.params", json_data, spec.agent.params),
    )
    model = spec.model and (normal("model", normal_model, spec.model, folder) or spec.model)
    models = (normal(f"models[{index}]", normal_model, each, folder) or each for index, each in enumerate(spec.models))
    spec = replace(spec, market=market, agent=agent, model=model, models=tuple(models))
    refuse(found + broken_rules(spec), place)
    return spec


def _date_or_time(moment: date | str | None, key: str) -> date | None:
    """A bare date stays one, because as an end it includes the whole day."""
    if isinstance(moment, str):
        text = moment.strip()
        if len(text) <= len("2025-10-01"):
            with suppress(ValueError):
                return date.fromisoformat(text)
    elif not isinstance(moment, datetime):
        return moment
    elif moment != moment:  # pandas' NaT
        raise InputError(f"{key} is not a time. Leave it out, or write it like 2025-10-10T21:00:00Z.")
    try:
        return to_datetime(to_ms(moment, key))
    except OverflowError:
        raise InputError(f"{key}: {moment} is out of range. Write it like 2025-10-10T21:00:00Z.") from None
