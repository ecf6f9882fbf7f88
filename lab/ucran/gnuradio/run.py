"""Starting the flowgraph, the controller and the agents, with the receiver in this process."""

import contextlib
import json
import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zmq

from ucran.gnuradio.flowgraph import Flowgraph
from ucran.launcher.launch import Children, Event
from ucran.launcher.view import View
from ucran.liveness import on_stop_signals
from ucran_agents.host import pmt
from ucran_agents.receiver.connections import ReceiverConnections
from ucran_agents.receiver.joint import JointReceiver, MeasuredUplink
from ucran_protos import sockets
from ucran_protos.addresses import Address

_STOP_WITHIN_S = 6.0


@dataclass
class Blockage:
    """Blocks one station's channel once a slot has been decoded, and keeps the clusters of then."""

    station: int
    after_slot: int
    control: Address  # the flowgraph's
    blocked: bool = False
    clusters: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # By slot and user: the rate that those clusters would have had, on the very same samples.
    unmoved_rates_bps: dict[tuple[int, str], float] = field(default_factory=dict)

    def observe(
        self, uplinks: list[MeasuredUplink], receiver: JointReceiver, commands: zmq.Socket[bytes]
    ) -> None:
        for each in uplinks:
            if self.blocked:
                sinr = receiver.measure(each.user, self.clusters.get(each.user, ())).sinr
                self.unmoved_rates_bps[each.slot, each.user] = receiver.rate_bps(sinr)
            else:
                self.clusters[each.user] = each.cluster
        slot = max((each.slot for each in uplinks), default=-1)
        if not self.blocked and slot >= self.after_slot and slot not in receiver.open_slots:
            commands.send(pmt.serialise(pmt.Pair("blocked", self.station)))
            self.blocked, self.after_slot = True, slot


class RadioRun:
    """Agents start once the receiver has found a frame, so that the first slots have users."""

    def __init__(self, receiver: JointReceiver, agent_configs: list[Path], view: View) -> None:
        self._receiver, self._waiting_agents, self._view = receiver, agent_configs, view
        self._children = Children()
        self._controller_address = ""
        self._over, self._give_up_s = False, math.inf
        self.uplinks: list[MeasuredUplink] = []
        self.summary: dict[str, Any] | None = None
        self.exit_code = 0

    def run(self, flowgraph: Flowgraph, controller: list[str], blockage: Blockage | None) -> None:
        """Returns when the controller, which gets the arguments `controller`, has ended."""
        with (
            contextlib.closing(self._children) as children,
            contextlib.closing(ReceiverConnections(self._receiver)) as connections,
            sockets.create(zmq.Context.instance(), zmq.PUSH) as commands,
        ):
            on_stop_signals(lambda: children.events.put(Event("signal")))
            children.start("controller", controller, status_flag="--launcher-fd")
            if blockage:
                sockets.connect(commands, blockage.control)
            while time.monotonic() < self._give_up_s and (
                not self._over or self._receiver.open_slots
            ):
                self.uplinks += (uplinks := connections.poll())
                if blockage:
                    blockage.observe(uplinks, self._receiver, commands)
                while not children.events.empty():
                    self._handle(children.events.get())
                if flowgraph.exit_code is not None:
                    self._fail("flowgraph", flowgraph.exit_code, flowgraph.output())
                if self._controller_address and self._receiver.frames_found:
                    self._start_agents()

    def _start_agents(self) -> None:
        while self._waiting_agents:
            flags = [f"--controller={self._controller_address}", "--backend=host"]
            self._children.start("agent", [*flags, f"--config={self._waiting_agents.pop()}"])

    def _handle(self, event: Event) -> None:
        match event.kind, json.loads(event.text) if event.kind == "status" else None:
            case "status", {"listening": addresses}:
                self._view.listening(**addresses)
                self._controller_address = addresses["grpc"]
            case "status", {"running": status}:
                self._view.running(status)
            case "status", {"finished": summary}:
                self.summary = summary
            case "log", _ if not self.summary:  # agents complain when the controller leaves
                self._view.log(event.text)
            case "signal", _:
                self._stop()
            case "exit", _:
                if event.exit_code or event.role != "controller":
                    self._fail(event.role, event.exit_code)
                if event.role == "controller":
                    self._over = True
                    self._stop()

    def _fail(self, role: str, exit_code: int, output: str = "") -> None:
        if self._give_up_s == math.inf:
            for line in output.splitlines():
                self._view.log(line)
            if exit_code != 2:  # with 2, the child has explained itself
                self._view.log(f"ucran: the {role} process ended with code {exit_code}")
            self.exit_code = 2 if exit_code == 2 else 1
            self._stop()

    def _stop(self) -> None:
        self._waiting_agents = []
        self._give_up_s = min(self._give_up_s, time.monotonic() + _STOP_WITHIN_S)
        self._children.ask_to_stop("controller")
