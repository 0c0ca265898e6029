"""A user's folder: a spec, an agent and a few typed bars."""

from datetime import UTC, datetime, timedelta

START = datetime(2025, 1, 1, tzinfo=UTC)
CLOSES = [100, 101, 103, 102, 99, 98, 104, 107, 105, 110]

FLIPPER = """
class Agent:
    def __init__(self, qty=1):
        self.qty = qty

    def decide(self, ctx):
        if ctx.position().qty:
            ctx.close()
        else:
            ctx.note("flat, so buying")
            ctx.buy(qty=self.qty)
"""

SPEC = """
[market]
bars = { BTC = "bars.csv" }

[broker]
slippage_bps_per_million = 0

[agent]
python = "agent.py:Agent"
"""


def bars_csv(closes):
    """Hourly bars, each opening at the close before it."""
    rows = ["time,open,high,low,close,volume"]
    for hour, (open_, close) in enumerate(zip([closes[0], *closes], closes, strict=False)):
        time = (START + timedelta(hours=hour)).isoformat()
        rows.append(f"{time},{open_},{max(open_, close) + 1},{min(open_, close) - 1},{close},10")
    return "\n".join(rows) + "\n"


def write_project(folder, agent=FLIPPER, spec=SPEC, closes=CLOSES):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "bars.csv").write_text(bars_csv(closes))
    (folder / "agent.py").write_text(agent)
    (folder / "spec.toml").write_text(spec)
    return folder / "spec.toml"
