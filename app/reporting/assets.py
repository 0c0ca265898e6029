"""The scripts and styles of the run view, which the HTML report holds and the app serves."""

from importlib.resources import files
from importlib.resources.abc import Traversable

from jinja2 import StrictUndefined, Template

STYLES = ("tokens.css", "base.css", "parts.css", "tables.css", "charts.css", "audit.css")


def view_files() -> dict[str, str]:
    return texts_in(files("backtape.reporting") / "view")


def texts_in(folder: Traversable) -> dict[str, str]:
    entries = sorted(folder.iterdir(), key=lambda entry: entry.name)
    return {entry.name: entry.read_text("utf-8") for entry in entries if entry.name.endswith((".js", ".css", ".svg"))}


def plotly_script() -> str:
    """From the installed wheel, so that nothing is fetched from another site."""
    return (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")


def rendered(package: str, template: str, **values: object) -> str:
    """Values are escaped, unless the template marks them safe."""
    text = (files(package) / template).read_text("utf-8")
    page: str = Template(text, autoescape=True, undefined=StrictUndefined, trim_blocks=True).render(values)
    return page
