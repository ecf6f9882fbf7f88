"""A deployment of real processes, the faults that can befall it, and what must hold throughout."""

import contextlib
import json
import resource
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import grpc
import numpy as np

from support.processes import free_address, scrape, wait_for
from support.proxy import Proxy
from ucran_controller.storage.recording import Recording
from ucran_controller.storage.state import read_state
from ucran_protos.options import CHANNEL_OPTIONS
from ucran_protos.v1 import operator_pb2 as pb
from ucran_protos.v1.operator_pb2_grpc import OperatorServiceStub

STATIONS, AGENTS = 10, 5
ROLES = ("controller", "emulator", "agent")
KILLS = [("kill", role) for role in ROLES]
FAULTS = [
    *KILLS,
    *(("stop", role) for role in ROLES),
    *((kind, link) for kind in ("cut", "blackhole") for link in ("grpc", "zeromq")),
    *((kind, "controller") for kind in ("reload", "drain", "full disk")),
    ("step", "clock"),
]
# A tight budget keeps the queue above zero, where a lost slot would show.
SCENARIO = 'extends = "busy-campus"\ncontrol.budget = {}\nservices.count = {}\n'


class Fault(NamedTuple):
    kind: str
    target: str
    number: int  # picks the agent, the station, the new scenario or the new time
    duration_s: float

    @property
    def victim(self):
        return self.target, self.number % AGENTS * (self.target in ("agent", "grpc", "zeromq"))

    def excludes(self, other):
        """Only a controller that runs can take several faults at once, and each kind once."""
        kinds = {self.kind, other.kind}
        is_alive = self.target == "controller" and not kinds & {"kill", "stop"}
        return self.victim == other.victim and not (is_alive and len(kinds) == 2)


def fault_plan(seed, count, longest_s, together=1, others_per_kill=1):
    """Bursts of up to `together` faults. Each round has every kind, in a random order."""
    random, bursts = np.random.default_rng(seed), []
    kinds = KILLS + others_per_kill * FAULTS[len(KILLS) :]
    order = np.concatenate([random.permutation(len(kinds)) for _ in range(count // len(kinds) + 1)])
    for index in order[:count]:
        fault = Fault(*kinds[index], int(random.integers(1000)), random.uniform(0.1, longest_s))
        fitting = (b for b in bursts if len(b) < together and not any(map(fault.excludes, b)))
        if burst := next(fitting, None):
            burst.append(fault)
        else:
            bursts.append([fault])
    return bursts


class Chaos:
    def __init__(self, processes, folder):
        self._processes, self._folder = processes, folder
        self._listen, self._metrics, self._emulator = (free_address() for _ in range(3))
        self._links = {
            name: [
                processes.enter_context(contextlib.closing(Proxy(address))) for _ in range(AGENTS)
            ]
            for name, address in [("grpc", self._listen), ("zeromq", self._emulator)]
        }
        self._write("clock", "0")
        self._write("site.toml", SCENARIO.format(2, 40))
        self._reloads, self._running = 0, {}
        for key in [("controller", 0), ("emulator", 0), *(("agent", n) for n in range(AGENTS))]:
            self._start(*key)
        self.wait_until_whole()

    def _write(self, name, text):
        (draft := self._folder / f"{name}.new").write_text(text)
        draft.replace(self._folder / name)

    def _start(self, role, index):
        folder = self._folder
        arguments = {
            "controller": [
                *(folder / "site.toml", "--listen", self._listen, "--metrics", self._metrics),
                *("--state", folder, "--record", folder / "recording"),
            ],
            "emulator": ["busy-campus", "--listen", self._emulator],
            "agent": [
                f"--stations={STATIONS // AGENTS}",
                f"--controller={self._links['grpc'][index].address}",
                f"--emulator={self._links['zeromq'][index].address}",
            ],
        }
        watched = sys.executable, Path(__file__).with_name("watched.py"), folder
        self._running[role, index] = self._processes.start(*watched, role, *arguments[role])

    def inflict(self, burst):
        """Start these faults at once, and return when all are over."""
        with ThreadPoolExecutor(len(burst)) as pool:
            list(pool.map(self._inflict, burst))

    def _inflict(self, fault):
        with getattr(self, f"_{fault.kind.replace(' ', '_')}")(fault):
            time.sleep(fault.duration_s)  # the fault's own length, not a wait for something

    @contextlib.contextmanager
    def _kill(self, fault):
        """It is started again, as by a supervisor."""
        self._running[fault.victim].kill()
        yield
        self._running[fault.victim].wait()
        self._start(*fault.victim)

    @contextlib.contextmanager
    def _stop(self, fault):
        self._running[fault.victim].send_signal(signal.SIGSTOP)
        yield
        self._running[fault.victim].send_signal(signal.SIGCONT)

    @contextlib.contextmanager
    def _cut(self, fault):
        link = self._links[fault.target][fault.victim[1]]
        getattr(link, fault.kind)()
        yield
        link.heal()

    _blackhole = _cut

    @contextlib.contextmanager
    def _full_disk(self, fault):
        """Python ignores SIGXFSZ, so writes fail: to the state, the recording and the log."""
        pid, unlimited = self._running[fault.victim].pid, resource.RLIM_INFINITY
        errors = "ucran_write_errors_total{file=recording}"
        before = scrape(self._metrics)[errors]
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, unlimited))
        yield
        wait_for(lambda: scrape(self._metrics).get(errors, 0) > before, "a write to fail")
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))

    @contextlib.contextmanager
    def _reload(self, fault):
        """Services come and go, also those that users still ask for."""
        self._reloads += 1
        self._write(
            "site.toml", SCENARIO.format(1 + fault.number % 3, 40 - 3 * (self._reloads % 2))
        )
        assert self._operate("Reload", pb.ReloadRequest()).changes
        yield

    @contextlib.contextmanager
    def _drain(self, fault):
        station_id = f"bs{fault.number % STATIONS}"
        self._operate("Drain", pb.DrainRequest(station_id=station_id))
        yield
        self._operate("Drain", pb.DrainRequest(station_id=station_id, undo=True))

    @contextlib.contextmanager
    def _step(self, fault):
        """By hours, either way, for every process. It stays so for those that start later."""
        self._write("clock", str(60 * (fault.number - 500)))
        yield

    def _operate(self, method, request):
        with grpc.insecure_channel(self._listen, CHANNEL_OPTIONS) as channel:
            call = getattr(OperatorServiceStub(channel), method)
            return call(request, timeout=90, wait_for_ready=True)

    def wait_until_whole(self):
        """Seconds until a slot that began after this call has had every station in it."""
        start_s, first_slots = time.monotonic(), []

        def whole():
            for process in self._running.values():
                assert process.poll() is None, process.log
            samples = scrape(self._metrics)
            if not samples:
                return False
            first_slots.append(samples["ucran_slots_total"])
            reporting = sum(n for key, n in samples.items() if "station_reporting" in key)
            return reporting == STATIONS and first_slots[-1] >= first_slots[0] + 2

        wait_for(whole, "all stations to be back", timeout_s=200)
        for process in self._running.values():
            assert "Traceback" not in process.log, process.log
        return time.monotonic() - start_s

    def check(self):
        """Raise if any promise has been broken so far. Gives the stored progress."""
        stored = read_state(self._folder).progress
        with contextlib.closing(Recording(self._folder / "recording")) as recording:
            # Of a slot that a crash cut short, the run that counts is the last.
            slots = {row.slot: _books_of(row) for row in recording.slots()}
        queue, asked, ended = 0.0, set(), []
        for slot in range(stored.slots):
            cost, budget, its_tasks, its_endings = slots[slot]
            queue = max(0.0, queue + cost - budget)
            asked |= its_tasks
            ended += its_endings
        assert stored.queue == queue
        assert len(set(ended)) == len(ended) == stored.tasks
        assert set(ended) <= asked
        assert len(asked) == stored.tasks + stored.unfinished + stored.open_tasks

        newest = {}
        for line in (self._folder / "applied").read_text().split("\n")[:-1]:
            applied = json.loads(line)
            assert applied["stamp"] >= newest.get(applied["station"], [0, 0]), line
            newest[applied["station"]] = applied["stamp"]
            assert min(applied["spare_bits"], applied["spare_hz"]) >= 0, line
        assert len(newest) == STATIONS
        return stored


def _books_of(row):
    """Its cost and budget, the tasks in its stations' reports, and those that ended in it."""
    asked = {
        (row.epoch, row.slot, user_id)
        for heard in (station.report.heard for station in row.stations)
        for user_id, service_id in zip(heard.user_ids, heard.task_service_ids, strict=True)
        if service_id
    }
    return row.cost, row.budget, asked, [(row.epoch, t.slot, t.user_id) for t in row.ended]
