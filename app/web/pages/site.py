"""The app's files, held in memory. Their path names their content, so a browser may keep them for ever."""

import hashlib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from backtape.reporting.assets import STYLES, plotly_script, rendered, texts_in, view_files

_ONLY_IN_REPORTS = ("report.js", "stored_source.js")


@dataclass(frozen=True)
class Site:
    version: str
    index: str
    files: dict[str, bytes]


@cache
def site() -> Site:
    texts = {f"view/{name}": text for name, text in view_files().items() if name not in _ONLY_IN_REPORTS}
    texts |= {f"app/{name}": text for name, text in texts_in(files("backtape.web.pages") / "app").items()}
    modules = [name for name in texts if name.endswith(".js")]  # listed, so that they load at once, not in a chain
    contents = {name: text.encode() for name, text in (texts | {"plotly/plotly.min.js": plotly_script()}).items()}
    version = hashlib.sha256(b"".join(contents.values())).hexdigest()[:12]
    styles = [*(f"view/{name}" for name in STYLES), "app/app.css"]
    index = rendered("backtape.web.pages", "index.html", base=f"/static/{version}", styles=styles, modules=modules)
    return Site(version, index, contents)
