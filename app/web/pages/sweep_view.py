"""A sweep as its page shows it: with the names, units and directions of its figures."""

from msgspec import Struct
from msgspec.json import encode

from backtape.projections.figures import HEADLINES, OWN_GROUP, figures_of, metric_of
from backtape.service.session import Session
from backtape.sweeps.repeat import repeat_report
from backtape.web.routes.sweeps import own_sweep

_BREAK_EVEN = {"win_rate": 0.5, "profit_factor": 1.0, "final_equity_usd": None}


class Column(Struct, frozen=True):
    label: str
    unit: str
    better: str | None
    break_even: float | None  # the value that is neither good nor bad, if there is one


async def sweep_view(session: Session, user: str, sweep_id: str) -> bytes:
    """`shown` names the figures that a ranking has columns for."""
    sweep = await own_sweep(session, user, sweep_id)
    found = [
        name for variant in sweep.all_variants() for name, value in (variant.metrics or {}).items() if _fits(value)
    ]
    shown = list(dict.fromkeys((sweep.rank_by, *HEADLINES, *(n for n in found if metric_of(n).group == OWN_GROUP))))
    return encode(
        {
            "sweep": sweep,
            "metrics": {name: _column(name) for name in (*shown, *found)},
            "shown": shown,
            "out_of_sample": figures_of(sweep.out_of_sample or {}),
            "repeat": repeat_report(sweep) if sweep.times else None,
        }
    )


def _fits(value: object) -> bool:
    return not isinstance(value, dict)


def _column(name: str) -> Column:
    metric = metric_of(name)
    return Column(metric.label, metric.unit, metric.better, _BREAK_EVEN.get(name, 0.0))
