import os
import signal

import pytest
import structlog
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before anything imports NumPy

from support.processes import RESERVED_PORTS, Processes

# A run in the background ignores SIGINT, and the processes that it starts would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def processes():
    with Processes() as started:
        yield started


@pytest.fixture(autouse=True)
def _ports_released():
    with RESERVED_PORTS:
        yield


@pytest.fixture(autouse=True)
def _default_logging():
    """Product code sets the level for the whole process, which would hide a later test's lines."""
    structlog.reset_defaults()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Long tests go first, so that the workers end together, and a shared fixture is made once."""
    items.sort(key=lambda item: (item.path.parent.name != "system", item.path.parent.name != "lab"))
    for item in items:
        in_force = (each[-1] for each in item._fixtureinfo.name2fixturedefs.values())
        if any(fixture.scope == "module" for fixture in in_force):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time, and workers whose test ids differ refuse to run."""
    return argname if isinstance(val, bytes) else None
