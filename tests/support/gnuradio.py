"""Runs of `ucran gnuradio`, and the figures that its tests and its benchmark take from them."""

import json
import tempfile
from pathlib import Path

import numpy as np

from support.processes import ucran
from ucran.gnuradio.testbed import RECEIVER, copy_example

FREE_PORTS = ["--listen=127.0.0.1:0", "--metrics=127.0.0.1:0"]


def run_example(*flags, sample_rate="76.8 kHz", wideband="joint"):
    """The command's JSON, with the uplinks also split into `clear` and `blocked` ones."""
    with tempfile.TemporaryDirectory() as folder:
        copy_example(Path(folder))
        config = Path(folder, RECEIVER)
        text = config.read_text().replace("76.8 kHz", sample_rate)
        config.write_text(f'wideband = "{wideband}"\n{text}')
        run = json.loads(ucran("gnuradio", folder, *FREE_PORTS, "--json", *flags).stdout)
    last_clear = np.inf if run["blocked_after_slot"] is None else run["blocked_after_slot"]
    run["clear"] = [each for each in run["uplinks"] if each["slot"] <= last_clear]
    run["blocked"] = [each for each in run["uplinks"] if each["slot"] > last_clear]
    return run


def decoded(uplinks):
    return [each for each in uplinks if each["sinr_db"] is not None]


def errors_db(uplinks):
    """Predicted less measured SINR, for each task that was decoded."""
    return np.array([each["predicted_sinr_db"] - each["sinr_db"] for each in decoded(uplinks)])


def mean_kbps(uplinks, key="rate_bps"):
    """A task that was not decoded counts as 0."""
    return np.mean([each[key] or 0 for each in uplinks]) / 1e3
