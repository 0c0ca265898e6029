"""A language model: as a spec describes it, and the part of that which is logged."""

from msgspec import Struct

from backtape.events.sections import NonNegative, Section


class ModelSpec(Section, frozen=True, kw_only=True):
    name: str
    base_url: str | None = None
    api_key_env: str | None = None
    usd_per_million_input: NonNegative | None = None
    usd_per_million_output: NonNegative | None = None
    max_usd: NonNegative | None = None


class ModelConfig(Struct, frozen=True, kw_only=True):
    name: str
    usd_per_million_input: float | None = None
    usd_per_million_output: float | None = None
