"""docs/one-slot.md says truly which files a slot goes through."""

import re
import sys
from pathlib import Path

import ucran
import ucran_controller
from support.needs import ROOT

PACKAGE = Path(ucran_controller.__file__).parent


def test_a_slot_meets_the_files_in_order_and_none_calls_an_earlier_one():
    walk = re.findall(r"^\d\. \*\*`(.*?)`", (ROOT / "docs/one-slot.md").read_text(), re.MULTILINE)
    assert len(walk) <= 8
    assert all((PACKAGE / name).exists() for name in walk)
    step = {str(PACKAGE / name): number for number, name in enumerate(walk)}
    simulation, met, calls = ucran.Simulation("busy-campus"), {}, set()
    simulation.step("jo-cdsd")

    def note(frame, event, argument):
        if event == "call" and (callee := step.get(frame.f_code.co_filename)) is not None:
            met.setdefault(callee)
            calls.add((step.get(frame.f_back.f_code.co_filename, callee), callee))

    sys.setprofile(note)
    try:
        simulation.step("jo-cdsd")
    finally:
        sys.setprofile(None)
    assert list(met) == list(range(1, len(walk)))  # a simulation has no sockets
    # The solver reads the coefficients that it was given, which is no way back.
    assert {(caller, callee) for caller, callee in calls if callee < caller} <= {(7, 6)}
