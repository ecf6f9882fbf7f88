"""Keeps Python's garbage collector from taking a third of a short command's time."""

import atexit
import gc
import sys

_ALLOCATIONS_PER_COLLECTION = 2000  # as in Python 3.13


def collect_less() -> None:
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(_before_exit)


def _before_exit() -> None:
    """The last collections are needed only to flush the files that a user's code has left open."""
    plugins = sys.modules.get("ucran_model.plugins")  # importing it would import NumPy
    if plugins and plugins.loaded_packages() - {"ucran_controller"}:
        gc.unfreeze()  # daemons freeze what they have loaded
    else:
        gc.freeze()
