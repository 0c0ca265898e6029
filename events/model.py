"""A language model: as a spec describes it, and the part of that which is logged."""

from datetime import date
from typing import Annotated, Any, Literal, TypeVar

from msgspec import Meta, field
from msgspec.structs import asdict, replace

from backtape.events.calls import Api
from backtape.events.faults import FaultSpec
from backtape.events.sections import Logged, NonNegative, Section, always

# Fields of a request that Backtape sets itself, or that would break its record or its budget.
RESERVED_OPTIONS = ("model", "messages", "tools", "stream", "n", "max_tokens", "max_completion_tokens")

Title = Annotated[str, Meta(min_length=1, max_length=200)]
BlindNews = Literal["withheld", "masked"]
SpecT = TypeVar("SpecT", bound="NamedModelSpec")


class McpServer(Section, frozen=True, kw_only=True):
    """How to reach a server that a skill names: at a `url`, or by starting a `command`."""

    url: str | None = None
    token_env: str | None = None
    command: tuple[str, ...] = ()
    env: tuple[str, ...] = ()  # the names of the variables that the command inherits
    cwd: str | None = None


class NamedModelSpec(Section, frozen=True, kw_only=True):
    """One model: its name, where it is reached, and at what price."""

    name: Title
    label: Title | None = None
    base_url: str | None = None
    api_key_env: str | None = None
    api: Api | None = None  # None is the form of the request, or else the other if the provider insists
    usd_per_million_input: NonNegative | None = None
    usd_per_million_output: NonNegative | None = None
    max_usd: NonNegative | None = None
    max_output_tokens: Annotated[int, Meta(ge=1, le=10_000_000)] = 4_096
    temperature: Annotated[float, Meta(ge=0, le=2)] | None = None
    options: dict[str, Any] = field(default_factory=dict)  # more fields for each request's body
    knowledge_cutoff: date | None = None
    timeout: Annotated[float, Meta(gt=0, le=86_400)] = 120.0
    retries: Annotated[int, Meta(ge=0, le=20)] = 4
    fault: FaultSpec | None = None
    reuse: bool = False

    @property
    def title(self) -> str:
        return self.label or self.name


class ModelSpec(NamedModelSpec, frozen=True, kw_only=True):
    """The `[model]` section: which model answers, where, and at what price."""

    enabled: bool = True  # false leaves one of [[models]] out
    blind: bool = False
    blind_news: BlindNews = "withheld"
    mcp: dict[str, McpServer] = field(default_factory=dict)
    named: dict[str, NamedModelSpec] = field(default_factory=dict)

    def reached(self, key: str | None) -> NamedModelSpec:
        """The model under this key of `named`, or else this one. With no address of its own, it is at this one's."""
        if key is None:
            return self
        model = replace(self.named[key], reuse=self.reuse or self.named[key].reuse)
        if model.base_url is not None:
            return model
        api_key_env = model.api_key_env or self.api_key_env
        return replace(model, base_url=self.base_url, api_key_env=api_key_env, api=model.api or self.api)

    @property
    def each(self) -> list[NamedModelSpec]:
        return [self.reached(key) for key in (None, *self.named)]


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
    named: dict[str, "ModelConfig"] = field(default_factory=dict)


def model_config(spec: NamedModelSpec | None) -> ModelConfig | None:
    """The part of a model's spec that bears on the result."""
    return None if spec is None else _logged(spec)


def _logged(spec: NamedModelSpec) -> ModelConfig:
    keys = {key: value for key, value in asdict(spec).items() if key in ModelConfig.__struct_fields__}
    named = {key: _logged(model) for key, model in sorted(keys.pop("named", {}).items())}
    return ModelConfig(**keys, named=named)


def model_spec(logged: ModelConfig, known: ModelSpec | None = None) -> ModelSpec:
    """The logged model, with the addresses, keys and budgets of `known`."""
    known = known or ModelSpec(name=logged.name)
    named = {
        key: _updated(known.named.get(key) or NamedModelSpec(name=model.name), model)
        for key, model in logged.named.items()
    }
    return replace(_updated(known, logged), named=named)


def _updated(spec: SpecT, logged: ModelConfig) -> SpecT:
    return replace(spec, **{key: value for key, value in asdict(logged).items() if key in spec.__struct_fields__})


def without_reuse(model: ModelSpec | None) -> ModelSpec | None:
    """For a run whose purpose is to hear the model again."""
    return model and replace(
        model, reuse=False, named={key: replace(each, reuse=False) for key, each in model.named.items()}
    )
