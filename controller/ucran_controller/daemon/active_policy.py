"""The policy in force. It has a thread of its own, so it can never block the event loop."""

import asyncio
from concurrent.futures import Future

from ucran_controller.daemon.worker import Worker
from ucran_controller.loop.decisions import PolicyResult
from ucran_controller.policies.base import Policy
from ucran_controller.policies.registry import ready_policy
from ucran_controller.storage.memory import load_memory
from ucran_model.problem import Control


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

    async def install(self, name: str, control: Control, memory: bytes = b"") -> None:
        """Prepare the policy `name` while the old one goes on, then put it in its place."""

        def make() -> Policy:
            policy = ready_policy(name, control)
            load_memory(policy, memory)
            return policy

        worker = Worker("policy")
        try:
            policy = await asyncio.wrap_future(worker.submit(make))
        except BaseException:
            worker.close()
            raise
        if self.generation >= 0:
            self.worker.close()
        self.name, self.policy, self.worker, self.running = name, policy, worker, None
        self.generation += 1
