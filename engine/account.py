"""The calls of `ctx` that say what to hold, and that tell the agent about its account."""

from collections.abc import Mapping

from backtape.engine.arguments import Number, as_decimal, as_symbol, as_text
from backtape.engine.desk import Desk, Verdict
from backtape.engine.portfolio import OrderFill, Portfolio
from backtape.engine.trades import Trade
from backtape.events.actions import Protect, Rebalance, SetTarget
from backtape.events.rules import needs_a_new_run
from backtape.events.run import Fill


class AccountCalls:
    _desk: Desk
    _portfolio: Portfolio

    @property
    def fills(self) -> list[OrderFill]:
        """Those since the last decision, oldest first."""
        return [OrderFill.of(event) for event in self._portfolio.since_last_decision() if isinstance(event, Fill)]

    @property
    def trades(self) -> list[Trade]:
        """The closed ones, in the order in which they closed."""
        return self._portfolio.trades()

    @property
    def buying_power(self) -> float:
        """The notional that can still be opened at the last close, after open orders, fees and slippage."""
        return self._desk.gate.buying_power()

    def target(
        self,
        symbol: str | None = None,
        *,
        weight: Number | None = None,
        qty: Number | None = None,
        tag: str | None = None,
    ) -> Verdict:
        """Holds this signed share of equity, or this quantity. The trade is sized at the next open."""
        self._require_new_orders("ctx.target")
        weight, qty = as_decimal("weight", weight), as_decimal("qty", qty)
        return self._desk.propose(SetTarget(symbol=self._proposed(symbol), weight=weight, qty=qty, tag=as_text(tag)))

    def rebalance(
        self, weights: Mapping[str, Number], others: str = "close", band: Number = 0, *, tag: str | None = None
    ) -> Verdict:
        """`target` for the whole account. `others="keep"` leaves the symbols that are not named alone.

        A weight within `band` of its target is not traded.
        """
        self._require_new_orders("ctx.rebalance")
        if not hasattr(weights, "items"):
            raise TypeError(f'weights are by symbol, like {{"AAPL": 0.6}}, and not a {type(weights).__name__}')
        exact_weights = {}
        for symbol, weight in weights.items():
            if (number := as_decimal(f"the weight of {symbol}", weight)) is None:
                raise TypeError(f"the weight of {symbol} must be a number, not None")
            exact_weights[as_text(symbol) or ""] = number
        return self._desk.propose(
            Rebalance(
                weights=dict(sorted(exact_weights.items())),
                others=as_text(others) or "",
                band=as_decimal("band", band) or None,
                tag=as_text(tag),
            )
        )

    def protect(
        self,
        symbol: str | None = None,
        *,
        stop_loss: Number | None = None,
        take_profit: Number | None = None,
        trail_pct: Number | None = None,
        tag: str | None = None,
    ) -> Verdict:
        """Sets the exits of the whole position, in place of those that it had. With none, it removes them."""
        self._require_new_orders("ctx.protect")
        return self._desk.propose(
            Protect(
                symbol=self._proposed(symbol),
                stop_loss=as_decimal("stop_loss", stop_loss),
                take_profit=as_decimal("take_profit", take_profit),
                trail_pct=as_decimal("trail_pct", trail_pct),
                tag=as_text(tag),
            )
        )

    def _proposed(self, symbol: str | None) -> str:
        return self._desk.view.named(None) if symbol is None else as_symbol(symbol)

    def _require_new_orders(self, what: str) -> None:
        if not self._desk.broker.rules.takes_new_orders:
            raise needs_a_new_run(what)
