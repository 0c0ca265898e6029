"""Prometheus metrics. They are read from the bus at each scrape, so every server of one bus gives the same."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, get_args

from fastapi import APIRouter, Request, Response
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from backtape.adapters.latency import BOUNDS_S, Service, Tally
from backtape.events.control import Status
from backtape.events.errors import BusError
from backtape.jobs.progress import DURATION_BOUNDS_S, read_totals, seconds_between
from backtape.jobs.records import JobStatus, list_records
from backtape.pool.census import list_workers
from backtape.pool.latency import publish_latency, read_latency
from backtape.service.session import Session
from backtape.service.spend.usage import LATENCY_BOUNDS_S, model_usages
from backtape.web.server import Server, TheServer

_LATENCIES: dict[Service, str] = {
    "bus": "The time of requests to the bus by workers and servers.",
    "mcp": "The time of calls to MCP servers by workers.",
}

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
    pool, jobs = await _pool_families(server), await server.monitoring(_job_families)
    return [runs, *pool, *jobs, *await _model_families(server), *await _latency_families(server)]


async def _pool_families(server: Server) -> list[Metric]:
    workers = Counter(worker.status for worker in await list_workers(server.bus, server.backlog))
    waiting = server.backlog.queue_depth()
    return [
        gauge_by_status("backtape_workers", "Live workers, by status.", ("starting", "idle", "busy"), workers),
        GaugeMetricFamily("backtape_queue_depth", "Runs and jobs that wait for a worker.", waiting),
    ]


async def _job_families(session: Session) -> list[Metric]:
    records = await list_records(session.bus)
    statuses, by_model = Counter(record.status for record in records), defaultdict(list)
    for record in records:
        totals = await read_totals(session.bus, record)
        for entrant, total in zip(record.entrants, totals, strict=True):
            by_model[entrant.model.title].append(total)
    seconds = [each for job in records if (each := seconds_between(job.started_at, job.finished_at)) is not None]
    bounds = [*map(str, DURATION_BOUNDS_S), "+Inf"]
    within = [sum(each <= float(bound) for each in seconds) for bound in bounds]
    jobs = HistogramMetricFamily("backtape_job_duration_seconds", "The time of jobs that have ended.")
    jobs.add_metric([], list(zip(bounds, within, strict=True)), sum(seconds))
    days = HistogramMetricFamily("backtape_model_day_duration_seconds", "The time of model-days.", labels=["model"])
    ended = CounterMetricFamily("backtape_model_days", "Model-days that have ended.", labels=["model", "status"])
    for model, its in by_model.items():
        counts = accumulate(map(sum, zip(*(total.durations for total in its), strict=True)))
        days.add_metric([model], list(zip(bounds, counts, strict=True)), sum(total.seconds for total in its))
        ended.add_metric([model, "completed"], sum(total.completed for total in its))
        ended.add_metric([model, "failed"], sum(total.failed for total in its))
        ended.add_metric([model, "cancelled"], sum(total.cancelled or 0 for total in its))
    active = statuses["pending"] + statuses["running"]
    return [
        gauge_by_status("backtape_jobs", "Comparison jobs, by status.", get_args(JobStatus), statuses),
        GaugeMetricFamily("backtape_active_jobs", "Jobs that are pending or running.", active),
        jobs,
        days,
        ended,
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


async def _latency_families(server: Server) -> list[Metric]:
    with suppress(BusError):  # a full bus can still be read, and that is when a scrape is wanted
        await publish_latency(server.bus)
    tallies, families = await read_latency(server.bus), list[Metric]()
    for service, about in _LATENCIES.items():
        tally = tallies.get(service, Tally())
        buckets = list(zip([*map(str, BOUNDS_S), "+Inf"], accumulate(tally.counts), strict=True))
        families.append(HistogramMetricFamily(f"backtape_{service}_latency_seconds", about, buckets, tally.seconds))
    return families
