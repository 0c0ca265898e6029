"""`@backtape.features`. Stored agents name this module, so it must stay where it is."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

F = TypeVar("F", bound=Callable[..., Any])

_MARK = "__backtape_panel__"


@overload
def features(method: F, /) -> F: ...
@overload
def features(*, panel: bool = False) -> Callable[[F], F]: ...
def features(method: Any = None, /, *, panel: bool = False) -> Any:
    """Marks a method `(self, bars)` that returns columns by name, which `decide` then reads with `ctx.feature`.

    It is called for each symbol with a DataFrame of all its bars, or with `panel` once for all symbols.
    """

    def mark(function: Any) -> Any:
        if not callable(getattr(function, "__func__", function)):
            raise TypeError("write @backtape.features or @backtape.features(panel=True) above a method")
        setattr(getattr(function, "__func__", function), _MARK, bool(panel))
        return function

    return mark if method is None else mark(method)


def marked_methods(kind: type) -> dict[str, bool]:
    """Whether each takes a panel, by its name. An override of a marked method need not repeat the mark."""
    marked: dict[str, bool] = {}
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items():
            function = member.__func__ if isinstance(member, staticmethod | classmethod) else member
            if not callable(function):
                marked.pop(name, None)
            elif isinstance(is_panel := getattr(function, "__dict__", {}).get(_MARK), bool):
                marked[name] = is_panel
    return marked
