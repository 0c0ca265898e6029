"""Stored agents import Backtape's modules by path, so each path that a release had goes on leading to its module."""

import builtins
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

# Both sides are under `backtape`. The first is the path in a72040f.
MOVED = {
    "adapters.data.actions": "adapters.data.bars.actions",
    "adapters.data.adjustments": "adapters.data.bars.adjustments",
    "adapters.data.bars": "adapters.data.bars.prices",
    "adapters.data.clean_csv": "adapters.data.formats.clean_csv",
    "adapters.data.date_text": "adapters.data.cells.date_text",
    "adapters.data.delimited": "adapters.data.formats.delimited",
    "adapters.data.documents": "adapters.data.formats.json",
    "adapters.data.file_names": "adapters.data.cells.file_names",
    "adapters.data.files": "adapters.data.formats.files",
    "adapters.data.frames": "adapters.data.formats.frames",
    "adapters.data.grids": "adapters.data.formats.grids",
    "adapters.data.headerless": "adapters.data.columns.headerless",
    "adapters.data.instruments": "adapters.data.bars.instruments",
    "adapters.data.layout": "adapters.data.columns.layout",
    "adapters.data.lengths": "adapters.data.bars.lengths",
    "adapters.data.meanings": "adapters.data.cells.meanings",
    "adapters.data.numbers": "adapters.data.cells.numbers",
    "adapters.data.samples": "adapters.data.cells.samples",
    "adapters.data.spans": "adapters.data.bars.spans",
    "adapters.data.stamps": "adapters.data.cells.stamps",
    "adapters.data.suspicions": "adapters.data.bars.warnings",
    "adapters.data.volumes": "adapters.data.columns.volumes",
    "adapters.data.zones": "adapters.data.cells.zones",
    "adapters.scratch_stream": "adapters.stress.scratch_stream",
    "adapters.stress_results": "adapters.stress.results",
    "api.blocking": "api.event_loop",
    "api.controlling": "api.control",
    "api.downloading": "api.download",
    "api.paper_trading": "api.paper",
    "api.pooling": "api.pool",
    "api.reading": "api.runs",
    "api.rebuilding": "api.rebuild",
    "api.reporting": "api.report",
    "api.running": "api.run",
    "api.streaming": "api.stream",
    "api.subscribing": "api.subscribe",
    "api.sweeping": "api.sweep",
    "api.transferring": "api.transfer",
    "engine.bar_path": "engine.broker.bar_path",
    "engine.book": "engine.broker.book",
    "engine.broker": "engine.broker.paper",
    "engine.cast": "engine.rehearsal",
    "engine.costs": "engine.broker.costs",
    "engine.execution": "engine.broker.execution",
    "engine.gate": "engine.risk.gate",
    "engine.halts": "engine.risk.halts",
    "engine.intervals": "engine.market.intervals",
    "engine.ledger": "engine.broker.ledger",
    "engine.margin": "engine.broker.margin",
    "engine.market_data": "engine.market.columns",
    "engine.matching": "engine.broker.orders",
    "engine.news": "engine.market.news",
    "engine.readings": "engine.market.readings",
    "engine.replayer": "engine.market.replayer",
    "engine.segment": "engine.market.segment",
    "engine.series": "engine.market.series",
    "engine.shapes": "engine.risk.order_checks",
    "engine.signal_rules": "engine.risk.signal_checks",
    "engine.view": "engine.market.view",
    "jobs.describing": "jobs.info",
    "jobs.ending": "jobs.end",
    "jobs.planning": "jobs.plan",
    "jobs.triggering": "jobs.trigger",
    "jobs.waiting": "jobs.wait",
    "jobs.working": "jobs.task",
    "live.assembling": "live.assembler",
    "live.feeding": "live.feed",
    "live.starting": "live.start",
    "live.troubles": "live.faults",
    "live.warming": "live.warmup",
    "pool.dismissing": "pool.shutdown",
    "pool.head_start": "pool.early_launch",
    "pool.submitting": "pool.submit",
    "pool.waiting": "pool.wait",
    "reporting.decisions": "projections.decisions",
    "reporting.figures": "projections.figures",
    "service.agents": "service.runner.agents",
    "service.attempt": "service.runner.attempt",
    "service.auditing": "service.audit",
    "service.budgets": "service.spend.budgets",
    "service.checks": "service.lifecycle.replay",
    "service.committer": "service.runner.committer",
    "service.consent": "service.lifecycle.consent",
    "service.continuing": "service.lifecycle.resume",
    "service.coverage": "service.lifecycle.coverage",
    "service.deriving": "service.lifecycle.derive",
    "service.describing": "service.store.info",
    "service.diffing": "service.diff",
    "service.estimating": "service.lifecycle.estimate",
    "service.exporting": "service.lifecycle.export",
    "service.following": "service.store.follow",
    "service.forking": "service.lifecycle.fork",
    "service.halting": "service.runner.halt",
    "service.importing": "service.lifecycle.import_run",
    "service.metering": "service.spend.meter",
    "service.preparing": "service.lifecycle.create",
    "service.profile": "service.runner.profile",
    "service.pulse": "service.runner.heartbeat",
    "service.registry": "service.store.registry",
    "service.removing": "service.lifecycle.remove",
    "service.reports": "service.store.reports",
    "service.running": "service.runner.execute",
    "service.segments": "service.store.segments",
    "service.skills": "service.store.skills",
    "service.stored_run": "service.store.stored_run",
    "service.usage": "service.spend.usage",
    "service.vetting": "service.lifecycle.import_checks",
    "stress.planning": "stress.plan",
    "sweeps.costing": "sweeps.cost",
    "sweeps.driving": "sweeps.driver",
    "sweeps.joining": "sweeps.walk_forward",
    "sweeps.planning": "sweeps.plan",
    "sweeps.reading": "sweeps.info",
    "sweeps.removing": "sweeps.remove",
    "web.agent_finding": "web.agent_files",
    "web.composing": "web.request_spec",
    "web.data_finding": "web.data_files",
    "web.offloading": "web.helper_processes",
    "web.pages.reading": "web.pages.run_parts",
    "web.serving": "web.serve",
    "web.starting": "web.submit",
}


class _OldModule(ModuleType):
    """A package or module of Backtape, with the members that it used to have as well as those that it has."""

    def __getattr__(self, name: str) -> Any:
        path = self.__name__.partition(".")[2]
        member = f"{path}.{name}" if path else name
        if member in MOVED:
            return _OldModule(f"backtape.{member}")
        module = import_module(f"backtape.{MOVED[path]}" if path in MOVED else self.__name__)
        found = getattr(module, name)
        return _OldModule(found.__name__) if _leads_to_moved(member) else found


def import_backtape(name: str, fromlist: Sequence[str]) -> ModuleType:
    """What `__import__` gives for `backtape` or a module of it."""
    path = name.partition(".")[2]
    if path in MOVED:
        module = builtins.__import__(f"backtape.{MOVED[path]}", fromlist=fromlist)
        return module if fromlist else _OldModule("backtape")
    kept = [member for member in fromlist if f"{path}.{member}" not in MOVED]
    module = builtins.__import__(name, fromlist=kept)
    return module if len(kept) == len(fromlist) else _OldModule(name)


def _leads_to_moved(path: str) -> bool:
    return any(old.startswith(f"{path}.") for old in MOVED)
