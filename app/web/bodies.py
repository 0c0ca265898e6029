"""What requests may say. Nothing here can hold code, an endpoint or the name of an environment variable."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,79}$"


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


SKILL_EXAMPLE = {"name": "dips", "strategy": "Buy after a fall of 2%, and sell once it is made up."}

PathText = Annotated[str, Field(min_length=1, max_length=1_000)]
Paths = PathText | Annotated[list[PathText], Field(min_length=1, max_length=1_000)]
Data = Annotated[
    Paths | Annotated[dict[str, Paths], Field(max_length=1_000)] | None,
    Field(description="A path or glob in the workspace, a list of them, or a table of them by symbol."),
]
Settings = Annotated[dict[str, Any], Field(max_length=200, description="Spec keys to change, like `broker.taker_bps`.")]
SkillChoice = Annotated[
    PathText | dict[str, Any] | None,
    Field(
        description='A skill file in the workspace, a skill itself, or a saved one as `{"name": …, "version": …}`.',
        examples=[SKILL_EXAMPLE],
    ),
]


class Confirmation(Body):
    confirm: Annotated[
        bool, Field(description="Accepts an estimated cost that is over $5, over today's budget, or unknown.")
    ] = False


class AgentChanges(Confirmation):
    agent: Annotated[PathText | None, Field(description="An agent that GET /workspace lists: `file.py:Class`.")] = None
    skill: SkillChoice = None
    model: Annotated[str | None, Field(max_length=200, description="A model that GET /workspace lists.")] = None
    settings: Settings = {}


class Changes(AgentChanges):
    name: Annotated[str | None, Field(min_length=1, max_length=200, description="Becomes the label `name`.")] = None


class NewRun(Changes):
    """A spec in the workspace, or picked data and an agent, or a spec with some of its parts replaced."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"config_path": "spec.toml"}]})

    config_path: Annotated[PathText | None, Field(description="A spec, relative to the workspace.")] = None
    from_run: Annotated[
        str | None,
        Field(
            pattern=NAME_PATTERN,
            description="One of your runs, to begin from: its settings and agent, and its data unless you give other.",
        ),
    ] = None
    bars: Data = None
    funding: Data = None
    news: Data = None
    actions: Data = None
    mark: Data = None
    benchmark: Annotated[PathText | None, Field(description="A symbol of the run, or bars in the workspace.")] = None


class Fork(Changes):
    at: Annotated[str | int, Field(description="The last moment that the two runs share: ISO 8601 or epoch ms.")]


class Question(AgentChanges):
    at: Annotated[str | int, Field(description="The time of the decision: ISO 8601 or epoch ms.")]
    times: Annotated[int, Field(ge=1, le=20, description="How often to make it.")] = 1


class Costs(Body):
    settings: Settings


class Resume(Confirmation):
    max_usd: Annotated[
        float | None, Field(ge=0, le=1e9, description="A new cap on the run's spend, up to the owner's for its model.")
    ] = None


class Replay(Body):
    agent: Annotated[bool, Field(description="Runs the stored agent too, on the recorded replies.")] = False
