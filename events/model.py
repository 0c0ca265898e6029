"""A language model: as a spec describes it, and the part of that which is logged."""

from datetime import date
from typing import Annotated, Any, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from backtape.events.faults import FaultSpec
from backtape.events.sections import Logged, NonNegative, Section, always

ACCESS_KEYS = ("base_url", "api_key_env", "mcp")  # only whoever runs the machine may set these
# Fields of a request that Backtape sets itself, or that would break its record or its budget.
RESERVED_OPTIONS = ("model", "messages", "tools", "stream", "n", "max_tokens", "max_completion_tokens")

Title = Annotated[str, Meta(min_length=1, max_length=200)]
BlindNews = Literal["withheld", "masked"]


class McpServer(Section, frozen=True, kw_only=True):
    """How to reach a server that a skill names: at a `url`, or by starting a `command`."""

    url: str | None = None
    token_env: str | None = None
    command: tuple[str, ...] = ()
    env: tuple[str, ...] = ()  # the names of the variables that the command inherits
    cwd: str | None = None


class ModelSpec(Section, frozen=True, kw_only=True):
    """The `[model]` section: which model answers, where, and at what price."""

    name: Title
    label: Title | None = None
    base_url: str | None = None
    api_key_env: str | None = None
    usd_per_million_input: NonNegative | None = None
    usd_per_million_output: NonNegative | None = None
    max_usd: NonNegative | None = None
    max_output_tokens: Annotated[int, Meta(ge=1, le=10_000_000)] = 4_096
    temperature: Annotated[float, Meta(ge=0, le=2)] | None = None
    options: dict[str, Any] = field(default_factory=dict)  # more fields for each request's body
    knowledge_cutoff: date | None = None
    blind: bool = False
    blind_news: BlindNews = "withheld"
    timeout: Annotated[float, Meta(gt=0, le=86_400)] = 120.0
    retries: Annotated[int, Meta(ge=0, le=20)] = 4
    fault: FaultSpec | None = None
    mcp: dict[str, McpServer] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return self.label or self.name


class ModelConfig(Logged, frozen=True, kw_only=True):
    name: str
    usd_per_million_input: float | None = always(None)
    usd_per_million_output: float | None = always(None)
    max_output_tokens: int = always(4_096)
    temperature: float | None = always(None)
    options: dict[str, Any] = always({})
    knowledge_cutoff: date | None = always(None)
    blind: bool = always(False)
    blind_news: BlindNews = always("withheld")
    fault: FaultSpec | None = always(None)


def without_access(model: ModelSpec | None) -> ModelSpec | None:
    """Fit to leave the machine: with no address, command or variable's name."""
    return model and replace(model, base_url=None, api_key_env=None, mcp={})
