# The public interface. `__init__.py` reads this list, and imports each name on first use.
from .adapters.exchanges.client import ExchangeError
from .api.ask import AskUnfinishedError, ask, asks
from .api.backup import backup, restore
from .api.check import check, schema
from .api.compare import compare, luck
from .api.control import cancel, reclaim, remove, stop
from .api.data import check_data
from .api.download import download_data
from .api.jobs import JobResult, cancel_job, job_results, list_jobs, load_job, remove_comparison, run_job, submit_job
from .api.lifecycle import diff, extend, fork, resume, submit_extend, submit_fork
from .api.models import budget, estimate, set_budget, skills
from .api.paper import paper
from .api.pool import rerun, submit, submit_rerun, submit_resume, wait, worker_image, workers
from .api.rebuild import rebuild
from .api.recost import RecostResult, recost
from .api.repeat import RepeatResult, repeat
from .api.report import report
from .api.result import Result, RunUnfinishedError
from .api.run import run, run_async
from .api.runs import audit, load, replay, runs, status, verify
from .api.stream import stream
from .api.subscribe import subscribe
from .api.sweep import SweepResult, list_sweeps, load_sweep, remove_sweep, sweep
from .api.transfer import export_run, import_run
from .engine.context import Context
from .engine.desk import Verdict
from .engine.features.decorator import features
from .engine.indicators import ATR, EMA, MACD, RSI, SMA, VWAP, Bollinger
from .engine.model.gateway import Gateway
from .engine.model.replies import CallFailedError, Reply
from .engine.portfolio import OpenOrder, OrderFill, Position
from .engine.trades import Trade
from .events.errors import BacktapeError, BusError, ConflictError, DamageError, FencedError, InputError, NotFoundError
from .events.faults import FaultSpec
from .events.live import LiveSpec
from .events.model import McpServer, ModelSpec
from .events.skill import Skill, SkillContext
from .events.spec import AgentSpec, BrokerSpec, MarketSpec, RiskSpec, SignalSpec, Spec, SymbolSpec
from .events.ticks import Bar, FundingRate, Headline
from .projections.snapshot import transcript_of
from .service.lifecycle.estimate import UnconfirmedCostError

__all__ = [
    "ATR",
    "EMA",
    "MACD",
    "RSI",
    "SMA",
    "VWAP",
    "AgentSpec",
    "AskUnfinishedError",
    "BacktapeError",
    "Bar",
    "Bollinger",
    "BrokerSpec",
    "BusError",
    "CallFailedError",
    "ConflictError",
    "Context",
    "DamageError",
    "ExchangeError",
    "FaultSpec",
    "FencedError",
    "FundingRate",
    "Gateway",
    "Headline",
    "InputError",
    "JobResult",
    "LiveSpec",
    "MarketSpec",
    "McpServer",
    "ModelSpec",
    "NotFoundError",
    "OpenOrder",
    "OrderFill",
    "Position",
    "RecostResult",
    "RepeatResult",
    "Reply",
    "Result",
    "RiskSpec",
    "RunUnfinishedError",
    "SignalSpec",
    "Skill",
    "SkillContext",
    "Spec",
    "SweepResult",
    "SymbolSpec",
    "Trade",
    "UnconfirmedCostError",
    "Verdict",
    "ask",
    "asks",
    "audit",
    "backup",
    "budget",
    "cancel",
    "cancel_job",
    "check",
    "check_data",
    "compare",
    "diff",
    "download_data",
    "estimate",
    "export_run",
    "extend",
    "features",
    "fork",
    "import_run",
    "job_results",
    "list_jobs",
    "list_sweeps",
    "load",
    "load_job",
    "load_sweep",
    "luck",
    "paper",
    "rebuild",
    "reclaim",
    "recost",
    "remove",
    "remove_comparison",
    "remove_sweep",
    "repeat",
    "replay",
    "report",
    "rerun",
    "restore",
    "resume",
    "run",
    "run_async",
    "run_job",
    "runs",
    "schema",
    "set_budget",
    "skills",
    "status",
    "stop",
    "stream",
    "submit",
    "submit_extend",
    "submit_fork",
    "submit_job",
    "submit_rerun",
    "submit_resume",
    "subscribe",
    "sweep",
    "transcript_of",
    "verify",
    "wait",
    "worker_image",
    "workers",
]
