"""Which scenarios a recipe picks."""

from collections.abc import Sequence

from msgspec import Struct

from backtape.events.errors import did_you_mean
from backtape.stress.spec import Match, Recipe, Selection


class Labels(Struct, frozen=True):
    """All that a recipe looks at in a scenario."""

    id: str
    kind: str = "load"
    tags: tuple[str, ...] = ()


def is_selected(labels: Labels, recipe: Recipe) -> bool:
    select = _selection(recipe)
    everything = select.ids is None and select.tags is None and select.kinds is None
    excluded = _matches(labels, select.exclude) or _matches(labels, recipe.exclude)
    is_of_kind = select.only_kinds is None or labels.kind in select.only_kinds
    return (everything or _matches(labels, select)) and is_of_kind and not excluded


def unknown_names(scenarios: Sequence[Labels], recipe: Recipe) -> list[str]:
    """A misspelt name would leave a scenario out of a gate, or run one that was to be left alone."""
    ids, tags = {one.id for one in scenarios}, {tag for one in scenarios for tag in one.tags}
    select = _selection(recipe)
    wanted: list[tuple[str, tuple[str, ...] | None, set[str]]] = []
    for match in (select, select.exclude, recipe.exclude):
        if isinstance(match, Match):
            wanted += [("id", match.ids, ids), ("tag", match.tags, tags)]
        else:
            wanted.append(("id or tag", match, ids | tags))
    return [
        f"no scenario has the {what} {name!r}. {did_you_mean(name, known) if known else 'Tag one, or remove it.'}"
        for what, names, known in wanted
        for name in names or ()
        if name not in known
    ]


def _selection(recipe: Recipe) -> Selection:
    return recipe.select if isinstance(recipe.select, Selection) else Selection()


def _matches(labels: Labels, match: Match | tuple[str, ...]) -> bool:
    if not isinstance(match, Match):
        match = Match(ids=match, tags=match)
    tagged = any(tag in labels.tags for tag in match.tags or ())
    return tagged or labels.id in (match.ids or ()) or labels.kind in (match.kinds or ())
