// The few figures that a run is judged by, beside its benchmark's.

import { count, pct, rate, ratio, roundUsd, tone, usd } from "./format.js";
import { tiles } from "./parts.js";

export function headline({ run: { metrics }, benchmark, money, config }) {
  const beside = (label, name, format, plus = false) => ({
    label,
    value: format(metrics[name], plus),
    colour: plus && tone(metrics[name]),
    note: `${benchmark.name} ${format(benchmark.metrics[name], plus)}`,
  });
  const modelCost = money.model == null ? "unknown" : usd(-money.model);
  return tiles([
    beside("Return", "total_return_pct", pct, true),
    beside("Equity", "final_equity_usd", roundUsd),
    beside("Max drawdown", "max_drawdown_pct", pct),
    beside("Sharpe ratio", "sharpe", ratio),
    { label: "Closed trades", value: count(metrics.total_trades), note: `Win rate ${rate(metrics.win_rate)}` },
    {
      label: "Trading costs",
      value: roundUsd(-(money.fees + money.funding + money.interest + money.slippage)),
      note: config.model || money.model !== 0 ? `Model cost ${modelCost}` : `Fees, ${{ perp: "funding, ", margin: "interest, " }[config.market.kind] ?? ""}slippage`,
    },
  ]);
}
