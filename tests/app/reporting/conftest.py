import pytest

from support.hostile import hostile_run


@pytest.fixture(scope="session")
def hostile():
    return hostile_run("hostile-report")
