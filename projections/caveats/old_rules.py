"""Where a run in an earlier format met a rule that was corrected since, as far as its log and its bars show."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from math import isclose
from operator import attrgetter, itemgetter

from backtape.events.base import Event
from backtape.events.config import ROUND_THE_CLOCK, RunConfig
from backtape.events.run import ActionRejected, Fill, OrderCancelled, OrderPlaced, Split
from backtape.events.ticks import Bar, Tick
from backtape.projections.caveats.wording import instance_of, listed, warning
from backtape.projections.figures import amount, counted
from backtape.projections.tally import Seen, see

Steps = Mapping[str, Sequence[tuple[int, float]]]

_DUST = 1e-9  # of a position, or of a lot
# By the field of `Rules` that corrects it: what is counted, and what is said of that count.
_CLAIMS = {
    "target_fills_in_entry_bar": ("take-profit", "{} did not fill in the entry's own bar, though the price reached it"),
    "limit_takes_opening_auction": ("order", "{} filled at the limit, where the session opened at a better price"),
    "halted_bar_fills_nothing": ("order", "{} filled in a flat bar with no volume, as in a halt"),
    "dividend_follows_open_fills": ("dividend", "{} inside a bar went to the position from before that bar's open"),
    "joint_liquidation_is_marked": ("liquidation", "{} assumed that several symbols were at their worst at once"),
    "margin_follows_price": (
        "order",
        "{} lacked funds by a margin that was reckoned at entry prices, not present ones",
    ),
    "spot_sale_only_reduces": ("sale", "{} of more than was left sold nothing"),
    "dust_closes_position": ("fill", "{} left a speck of a position, so that the agent was not flat"),
    "split_pays_odd_lot": ("split", "{} left part of a lot, which a broker would have paid in cash"),
}


class OldRules:
    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self.lacking = [rule for rule in _CLAIMS if not getattr(config.rules, rule)]
        self._seen: dict[str, Seen[tuple[int, str]]] = {}
        self._targets: dict[int, OrderPlaced] = {}  # by the entry's id
        self._ended_at: dict[int, int] = {}  # by an order's id
        self._sales: set[int] = set()
        self._shortages: list[ActionRejected | OrderCancelled] = []
        self._splits: list[Split] = []
        self._liquidated: list[Fill] = []

    def add(self, events: Iterable[Event]) -> None:
        for event in events if self.lacking else ():
            match event:
                case OrderPlaced(kind="take_profit", parent_id=int(entry_id)):
                    self._targets[entry_id] = event
                case OrderPlaced(side="sell"):
                    self._sales.add(event.order_id)
                case Fill(kind="liquidation") if event.filled_at == event.at and not event.ambiguous:
                    self._liquidated.append(event)
                case OrderCancelled(reason="funds") | ActionRejected(rule="funds"):
                    self._shortages.append(event)
                case Split():
                    self._splits.append(event)
            if isinstance(event, Fill | OrderCancelled):
                self._ended_at[event.order_id] = event.at

    def judge(self, fill: Fill, bar: Bar, ticks: Sequence[Tick], index: int, gives_volumes: bool) -> None:
        """Once the log has passed the fill's tick."""
        if not self.lacking:
            return
        if gives_volumes and not bar.volume and bar.high == bar.low:
            self._see("halted_bar_fills_nothing", fill)
        if fill.filled_at == fill.at:
            if self._missed_its_target(fill, bar):
                self._see("target_fills_in_entry_bar", fill)
            return
        opens_session = self._config.market.calendar != ROUND_THE_CLOCK and (
            not index or ticks[index - 1].at < bar.open_at
        )
        if opens_session and fill.liquidity == "maker" and float(fill.price) != bar.open:
            self._see("limit_takes_opening_auction", fill)
        if any(each.symbol == bar.symbol and each.dividend and each.at > bar.open_at for each in ticks[index].actions):
            self._see("dividend_follows_open_fills", fill)

    def caveats(self, positions: Steps) -> Iterator[str]:
        if not self.lacking:
            return
        seen = dict(self._seen)
        for rule, at, instance in self._found_in(positions):
            see(seen, rule, (at, instance))
        for rule in (rule for rule in self.lacking if rule in seen):
            noun, claim = _CLAIMS[rule]
            remedy = f"This run keeps the rules of format {self._config.format}. Run the spec again for today's."
            yield warning(claim.format(counted(seen[rule].count, noun)), *seen[rule].first, remedy)

    def _see(self, rule: str, fill: Fill) -> None:
        see(self._seen, rule, (fill.at, instance_of(fill)))

    def _missed_its_target(self, entry: Fill, bar: Bar) -> bool:
        """Every path reaches a target that lies beyond a stop entry, or that the close has passed."""
        target = self._targets.get(entry.order_id)
        if target is None or target.price is None or self._ended_at.get(target.order_id) == entry.at:
            return False
        level = float(target.price)
        if entry.side == "buy":
            return (bar.high if entry.kind == "stop" else bar.close) > level
        return (bar.low if entry.kind == "stop" else bar.close) < level

    def _found_in(self, positions: Steps) -> Iterator[tuple[str, int, str]]:
        for at, together in groupby(self._liquidated, attrgetter("at")):
            if len(symbols := [fill.symbol for fill in together]) > 1:
                yield "joint_liquidation_is_marked", at, listed(symbols)
        for event in self._shortages:
            if self._config.market.kind == "perp" and any(_held(steps, event.at) for steps in positions.values()):
                yield "margin_follows_price", event.at, ""
            elif (
                self._config.market.kind == "spot"
                and isinstance(event, OrderCancelled)
                and event.order_id in self._sales
            ):
                yield "spot_sale_only_reduces", event.at, instance_of(event)
        specks = [
            (at, f"{left:.3g} {symbol}")
            for symbol, steps in positions.items()
            for (_, before), (at, left) in pairwise(steps)
            if 0 < abs(left) < abs(before) * _DUST
        ]
        yield from (("dust_closes_position", *speck) for speck in sorted(specks))
        for split in self._splits if (lot := self._config.broker.lot) else ():
            lots = _held(positions.get(split.symbol, ()), split.at) / (lot or 1)
            if not isclose(lots, round(lots), rel_tol=_DUST):
                yield "split_pays_odd_lot", split.at, f"{amount(lots)} lots of {split.symbol}"


def _held(steps: Sequence[tuple[int, float]], at: int) -> float:
    count = bisect_right(steps, at, key=itemgetter(0))
    return steps[count - 1][1] if count else 0.0
