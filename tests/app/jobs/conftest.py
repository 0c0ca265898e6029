import pytest

from backtape.adapters.bus import stop_embedded
from support.jobs import Comparison
from support.workers import pool, worker_thread  # noqa: F401


@pytest.fixture
def comparison(tmp_path):
    with Comparison(tmp_path / "comparison") as made:
        yield made


@pytest.fixture(scope="module")
def worker(tmp_path_factory):
    """One bus and one worker for a module. Each test's spec is another file, and so another comparison."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BACKTAPE_HOME", str(home))
        try:
            with worker_thread() as working:
                yield working
        finally:
            stop_embedded(home)
