"""The policy in force. It has a thread of its own, so it can never block the event loop."""

import asyncio
from concurrent.futures import Future
from functools import partial

from ucran_controller.daemon.worker import Worker
from ucran_controller.loop.decisions import PolicyResult
from ucran_controller.policies.base import Policy
from ucran_controller.policies.registry import ready_policy
from ucran_controller.storage.memory import dump_memory, load_memory
from ucran_model.problem import Control


async def prepare_policy(name: str, control: Control) -> tuple[Policy, Worker]:
    """Make the policy `name` on a new thread, while the slots go on."""
    worker = Worker("policy")
    try:
        return await asyncio.wrap_future(
            worker.submit(partial(ready_policy, name, control))
        ), worker
    except BaseException:
        worker.close()
        raise


class ActivePolicy:
    """`install` comes before any other use."""

    name: str
    policy: Policy
    worker: Worker

    def __init__(self) -> None:
        self.generation = -1  # rises with each `install`
        self.running: Future[PolicyResult] | None = None

    @property
    def busy(self) -> bool:
        return self.running is not None and not self.running.done()

    def install(self, name: str, policy: Policy, worker: Worker, memory: bytes = b"") -> None:
        """Put what `prepare_policy` gave in the place of the old policy."""
        load_memory(policy, memory)
        if self.generation >= 0:
            self.worker.close()
        self.name, self.policy, self.worker, self.running = name, policy, worker, None
        self.generation += 1

    def memory(self) -> bytes:
        """What the policy has learnt; nothing while it is still at work."""
        return b"" if self.busy else dump_memory(self.policy) or b""
