"""Real market data lives beside the checkout, because its licences do not allow committing it."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("BACKTAPE_TEST_DATA", ROOT.parent / "shared" / "data"))

needs_real_data = pytest.mark.skipif(not DATA.is_dir(), reason="no real market data: set BACKTAPE_TEST_DATA")
