"""Each kind of fault once. benchmarks/chaos.py is the long form, and times the recoveries."""

import sys

from support import needs
from support.chaos import FAULTS, Chaos, fault_plan


def test_after_every_kind_of_fault_all_stations_return_and_nothing_is_lost(processes, tmp_path):
    if sys.platform != "linux":
        needs.missing("needs Linux, to limit a running process's files")
    chaos = Chaos(processes, tmp_path)
    for burst in fault_plan(seed=1, count=len(FAULTS), longest_s=2, together=2):
        chaos.inflict(burst)
        chaos.wait_until_whole()
        stored = chaos.check()
    assert stored.queue > 0
    assert stored.hits > 0
