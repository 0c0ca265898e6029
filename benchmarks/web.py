"""How soon is the page of a 259,200-tick run usable, and how large is its HTML report?

Usable is when the figures show and both charts are drawn. The peer is the page that people write first: Plotly's
own, with every tick of the three equity lines, and no candles or tables.
Needs chromium on PATH. Run: python benchmarks/web.py [ROUNDS]
"""

import os
import secrets
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import job
import plotly.express
from playwright.sync_api import Browser, Page, sync_playwright
from timing import empty_home, machine

import backtape

USABLE_S = 2.0
REPORT_BYTES = 10_000_000
FIGURES = "() => document.querySelector('.tiles')"
CHARTS = "() => document.querySelectorAll('.plot:not(.waiting)').length === 2"
PEER_CHART = "() => document.querySelectorAll('.js-line').length >= 3"


class Talkative(job.Cross):
    """The same trades, with a note at every tick: far more decisions than a report can hold."""

    def decide(self, ctx: backtape.Context) -> None:
        ctx.note(f"The close is {ctx.bar().close}, and chance says {ctx.random.random()}.")
        super().decide(ctx)


@contextmanager
def serving(workspace: Path, token: str) -> Iterator[str]:
    command = [sys.executable, "-m", "backtape", "serve", "--workspace", str(workspace), "--port", "0"]
    environment = os.environ | {"BACKTAPE_TOKEN": token}
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as server:
        try:
            yield server.stdout.readline().split()[-1]
        finally:
            server.terminate()


@contextmanager
def new_page(browser: Browser) -> Iterator[Page]:
    """With an empty cache."""
    with browser.new_context() as context:
        context.set_default_timeout(120_000)
        yield context.new_page()


def seconds_until(page: Page, url: str, *conditions: str) -> list[float]:
    began = time.perf_counter()
    page.goto(url, wait_until="commit")
    return [(page.wait_for_function(condition), time.perf_counter() - began)[1] for condition in conditions]


def app_times(browser: Browser, workspace: Path) -> dict[str, list[float]]:
    """Each on a server that has not seen the run, save the last."""
    token, times = secrets.token_hex(16), {}
    with serving(workspace, token) as url, new_page(browser) as page:
        with page.expect_response("**/view/ready"):
            page.goto(f"{url}/#token={token}")
        page.wait_for_function("() => window.Plotly")
        times["from the list of runs"] = seconds_until(page, f"{url}/#/runs/job", FIGURES, CHARTS)
    with serving(workspace, token) as url:
        for name in ("by its URL, on a server just started", "by its URL, on a server that has shown it"):
            with new_page(browser) as page:
                page.request.post(f"{url}/session", data={"token": token})
                times[name] = seconds_until(page, f"{url}/#/runs/job", FIGURES, CHARTS)
    return times


def file_seconds(browser: Browser, path: Path, condition: str, rounds: int) -> float:
    def once() -> float:
        with new_page(browser) as page:
            return seconds_until(page, path.as_uri(), condition)[0]

    return statistics.median(once() for _ in range(rounds))


def main() -> int:
    rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    chromium = shutil.which("chromium") or sys.exit("There is no chromium on PATH.")
    bars = job.read_bars()
    print(f"{len(bars):,} ticks; {machine()}; medians of {rounds}")
    with empty_home() as home:
        sizes = []
        for run_id, agent in (("job", job.Cross), ("talkative", Talkative)):
            backtape.run(job.spec_of(bars, agent), run_id=run_id)
            backtape.report(run_id, html=home / f"{run_id}.html")
            sizes.append((home / f"{run_id}.html").stat().st_size)
        print(f"HTML report: {sizes[0] / 1e6:.1f} MB; with a note at every tick, {sizes[1] / 1e6:.1f} MB")
        plotly.express.line(backtape.load("job").equity, render_mode="svg").write_html(peer := home / "peer.html")
        (workspace := home / "workspace").mkdir()
        with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
            trials = [app_times(browser, workspace) for _ in range(rounds)]
            times = {
                name: [*map(statistics.median, zip(*(each[name] for each in trials), strict=True))]
                for name in trials[0]
            }
            for name, (figures_s, usable_s) in times.items():
                print(f"page, {name}: figures in {figures_s:.2f} s, usable in {usable_s:.2f} s")
            report_s = file_seconds(browser, home / "job.html", CHARTS, rounds)
            print(f"report from disk: usable in {report_s:.2f} s")
            peer_s, peer_mb = file_seconds(browser, peer, PEER_CHART, rounds), peer.stat().st_size / 1e6
            print(f"plain Plotly page: {peer_mb:.1f} MB, {peer_s:.2f} s ({peer_s / report_s:.1f}x the report's time)")
    return 0 if max(sizes) < REPORT_BYTES and times["from the list of runs"][1] <= USABLE_S else 1


if __name__ == "__main__":
    sys.exit(main())
