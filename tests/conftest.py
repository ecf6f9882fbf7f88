import os

import pytest
from hypothesis import settings

from support.processes import Processes

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def processes():
    with Processes() as started:
        yield started


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that the others run beside it."""
    items.sort(key=lambda item: item.path.name != "test_stack.py")


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time, and workers whose test ids differ refuse to run."""
    return argname if isinstance(val, bytes) else None
