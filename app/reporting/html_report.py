"""A run as one HTML file, which holds all that it shows and can load nothing."""

import hashlib
import json
import re
from base64 import b64encode
from importlib.metadata import version

from backtape.reporting.assets import STYLES, plotly_script, rendered, view_files
from backtape.reporting.report_data import packed_data
from backtape.reporting.run_view import RunView
from backtape.service.session import Session

MOST_BYTES = 9_500_000  # mail servers commonly stop at 10 MB
_LEAST_DATA_BYTES = 1_000_000
_RELATIVE_IMPORT = re.compile(r'from "\./(\w+\.js)"')
_START = 'import "report.js";'


async def html_report(session: Session, view: RunView, most_bytes: int = MOST_BYTES) -> str:
    texts = view_files()
    # A module inside the file has no folder to import from, so an import map gives each a bare name.
    modules = {
        name: _data_url("text/javascript", _RELATIVE_IMPORT.sub(r'from "\1"', text))
        for name, text in texts.items()
        if name.endswith(".js")
    }
    scripts = {
        "import_map": json.dumps({"imports": modules}),
        "plotly": re.sub(r"<(?=/script|!--)", r"\\x3c", plotly_script(), flags=re.I),
        "start": _START,
    }
    parts = {
        "overview": view.overview(),
        "version": version("backtape"),
        "icon": _data_url("image/svg+xml", texts["icon.svg"]),
        "styles": "\n".join(texts[name] for name in STYLES),
        "script_hashes": " ".join(map(_hash_source, scripts.values())),
        **scripts,
    }
    room = most_bytes - len(rendered("backtape.reporting", "report.html", **parts, data="").encode())
    data = await packed_data(session, view, max(room * 3 // 4, _LEAST_DATA_BYTES))
    return rendered("backtape.reporting", "report.html", **parts, data=b64encode(data).decode())


def _data_url(kind: str, text: str) -> str:
    return f"data:{kind};charset=utf-8;base64,{b64encode(text.encode()).decode()}"


def _hash_source(script: str) -> str:
    return f"'sha256-{b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
