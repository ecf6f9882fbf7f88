"""A running controller's status: JSON lines for its launcher, or else a log line now and then."""

import contextlib
import json
import os
import time
from collections.abc import Callable

import structlog

from ucran_controller.loop.state import SlotResult
from ucran_controller.loop.totals import Summary
from ucran_protos.addresses import Address

_TO_LAUNCHER_EVERY_S = 0.25
_TO_LOG_EVERY_S = 10.0


class StatusEvents:
    def __init__(self, launcher_fd: int | None) -> None:
        self._fd, self._due_s = launcher_fd, 0.0
        if launcher_fd is not None:
            os.set_blocking(launcher_fd, False)  # a paused launcher must not hold up a slot

    def listening(self, grpc: Address, http: Address, agents: Address) -> None:
        self._send({"listening": str(agents), "shown": {"grpc": str(grpc), "http": str(http)}})

    def slot(self, result: SlotResult, summarise: Callable[[], Summary]) -> None:
        if (now_s := time.monotonic()) < self._due_s:
            return
        self._due_s = now_s + (_TO_LOG_EVERY_S if self._fd is None else _TO_LAUNCHER_EVERY_S)
        summary, stations = summarise(), len(result.problem.stations.ids)
        self._send({"running": vars(summary) | {"stations": stations}})
        if self._fd is None:
            structlog.get_logger().info(
                "running",
                slots=summary.slots,
                stations=stations,
                mean_delay_s=summary.mean_delay_s and round(summary.mean_delay_s, 4),
                mean_cost=summary.mean_cost and round(summary.mean_cost, 3),
                queue=round(summary.final_queue, 3),
            )

    def finished(self, summary: Summary) -> None:
        if self._fd is not None:
            os.set_blocking(self._fd, True)
        self._send({"finished": vars(summary)})

    def _send(self, status: dict[str, object]) -> None:
        if self._fd is not None:
            with contextlib.suppress(BlockingIOError, BrokenPipeError):
                os.write(self._fd, json.dumps(status).encode() + b"\n")
