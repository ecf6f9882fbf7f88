"""Starting the flowgraph, the controller and the agents, with the receiver in this process."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from ucran.gnuradio.flowgraph import Flowgraph
from ucran.launcher.launch import Event, Supervisor
from ucran.launcher.view import View
from ucran.liveness import on_stop_signals
from ucran_agents.host import pmt
from ucran_agents.receiver.connections import ReceiverConnections
from ucran_agents.receiver.joint import JointReceiver, MeasuredUplink
from ucran_protos import sockets
from ucran_protos.addresses import Address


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


class RadioRun(Supervisor):
    """Agents start once the receiver has found a frame, so that the first slots have users."""

    def __init__(self, receiver: JointReceiver, agent_configs: list[Path], view: View) -> None:
        super().__init__(view)
        self._receiver, self._waiting_agents = receiver, agent_configs
        self._controller_address: Address | None = None
        self._over = False
        self.uplinks: list[MeasuredUplink] = []

    def run(self, flowgraph: Flowgraph, controller: list[str], blockage: Blockage | None) -> None:
        """Returns when the controller, which gets the arguments `controller`, has ended."""
        with (
            contextlib.closing(self.children) as children,
            contextlib.closing(ReceiverConnections(self._receiver)) as connections,
            sockets.create(zmq.Context.instance(), zmq.PUSH) as commands,
        ):
            on_stop_signals(lambda: children.events.put(Event("signal")))
            children.start("controller", controller, status_flag="--launcher-fd")
            if blockage:
                sockets.connect(commands, blockage.control)
            while not self.out_of_time and (not self._over or self._receiver.open_slots):
                self.uplinks += (uplinks := connections.poll())
                if blockage:
                    blockage.observe(uplinks, self._receiver, commands)
                while not children.events.empty():
                    self.handle(children.events.get())
                if flowgraph.exit_code is not None and not self.stopping:
                    for line in flowgraph.output().splitlines():
                        self._view.log(line)
                    self._fail("flowgraph", flowgraph.exit_code)
                if self._controller_address and self._receiver.frames_found:
                    self._start_agents()

    def _start_agents(self) -> None:
        while self._waiting_agents and not self.stopping:
            flags = [f"--controller={self._controller_address}", "--backend=host"]
            self.children.start("agent", [*flags, f"--config={self._waiting_agents.pop()}"])

    def _learn_address(self, role: str, address: Address) -> None:
        self._controller_address = address

    def _take_exit(self, role: str, exit_code: int) -> None:
        if exit_code or role != "controller":
            self._fail(role, exit_code)
        if role == "controller":
            self._over = True
            self._stop()
