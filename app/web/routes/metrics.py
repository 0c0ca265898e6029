"""Prometheus metrics. They are read from the bus at each scrape, so every server of one bus gives the same."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, get_args

from fastapi import APIRouter, Request, Response
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from backtape.events.control import Status
from backtape.pool.census import list_workers, queue_depth
from backtape.service.session import Session
from backtape.service.usage import LATENCY_BOUNDS_S, model_usages
from backtape.web.server import Server, TheServer

router = APIRouter(tags=["operations"])


@dataclass
class _Gathered(Collector):
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def prometheus_metrics(request: Request, server: TheServer) -> Response:
    """Totals over all users. No label names a user or a run."""
    families = [family for source in request.app.state.metric_sources for family in await source(server)]
    return Response(generate_latest(_Gathered(families)), media_type="text/plain; version=0.0.4; charset=utf-8")


async def metric_families(server: Server) -> list[Metric]:
    statuses = Counter(state.status for state in await server.runs.states())
    runs = gauge_by_status("backtape_runs", "Runs, by status.", get_args(Status), statuses)
    return [runs, *await server.monitoring(_pool_families), *await _model_families(server)]


async def _pool_families(session: Session) -> list[Metric]:
    """In a helper, since it may read the state of every run."""
    workers = Counter(worker.status for worker in await list_workers(session.bus))
    waiting = await queue_depth(session.bus)
    return [
        gauge_by_status("backtape_workers", "Live workers, by status.", ("starting", "idle", "busy"), workers),
        GaugeMetricFamily("backtape_queue_depth", "Runs and jobs that wait for a worker.", waiting),
    ]


def gauge_by_status(name: str, about: str, statuses: Iterable[str], counts: Counter[Any]) -> Metric:
    """With every status, since a series that comes and goes breaks alerts."""
    family = GaugeMetricFamily(name, about, labels=["status"])
    for status in statuses:
        family.add_metric([status], counts[status])
    return family


async def _model_families(server: Server) -> list[Metric]:
    latency = HistogramMetricFamily("backtape_model_latency_seconds", "The time of model calls.", labels=["model"])
    spend = CounterMetricFamily("backtape_model_spend_usd", "Known cost of model calls.", labels=["model"])
    tokens = CounterMetricFamily("backtape_model_tokens", "Tokens of model calls.", labels=["model", "direction"])
    failures = CounterMetricFamily("backtape_model_failed_calls", "Calls that got no answer.", labels=["model"])
    bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
    for usage in await model_usages(server.bus):
        latency.add_metric(
            [usage.model], list(zip(bounds, accumulate(usage.latency_counts), strict=True)), usage.seconds
        )
        failures.add_metric([usage.model], usage.failed_calls)
        spend.add_metric([usage.model], usage.cost_usd)
        tokens.add_metric([usage.model, "input"], usage.input_tokens)
        tokens.add_metric([usage.model, "output"], usage.output_tokens)
    return [latency, spend, tokens, failures]
