"""One run of the kit, from listening to verdicts, in bounded time."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass

import grpc

from ucran.conformance.listener import Listener
from ucran.conformance.script import Script
from ucran.conformance.transcript import Transcript
from ucran.conformance.verdicts import RuleResult, judge, nobody_came
from ucran.terminal import console
from ucran_protos import PROTOCOL_REVISION
from ucran_protos.addresses import Address
from ucran_protos.handshakes import Refusal, watch_handshakes
from ucran_protos.v1 import station_pb2 as pb

_SCRIPT_S = 12  # with the default wait, this leaves time to start and to stop within 30 s
_BACKBONE_BPS, _TIMEOUT_S = 1e8, 60


@dataclass(frozen=True)
class Setup:
    catalogue: Sequence[pb.Service]
    knows_services: bool  # tasks may ask for no others
    deadline_s: float  # to answer a Tick
    wait_s: float  # for the agent to come, and for its first Outcome


def run_kit(
    address: Address, credentials: grpc.ServerCredentials | None, setup: Setup
) -> list[RuleResult]:
    refusals: dict[Refusal, None] = {}
    with watch_handshakes(refusals.setdefault):
        transcript = asyncio.run(_record_and_settle(Listener(address, credentials), setup))
    if transcript.first_messages:
        return judge(transcript)
    if refusal := next(iter(refusals), None):
        return nobody_came(f"refused a peer with {refusal.cause}", refusal.fix)
    return nobody_came(
        f"no agent sent a Hello within {setup.wait_s:g} s",
        "Start the agent with this address as its controller, and give --tls to both or neither.",
    )


async def _record_and_settle(listener: Listener, setup: Setup) -> Transcript:
    transcript = await record(listener, setup)
    # gRPC prints a traceback for each of its tasks that the end of the event loop cancels.
    if unfinished := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(unfinished, timeout=1)
    return transcript


async def record(listener: Listener, setup: Setup) -> Transcript:
    """Play the script to the first agent that comes."""
    welcome = pb.Welcome(
        # A controller's epochs follow the clock too, so the agent will obey one that starts later.
        epoch=time.time_ns() // 10**6,
        catalogue=setup.catalogue,
        slot_s=2 * setup.deadline_s,
        backbone_bps=_BACKBONE_BPS,
        timeout_s=_TIMEOUT_S,
        revision=PROTOCOL_REVISION,
    )
    transcript = Transcript(welcome, setup.knows_services)
    await listener.start()
    console(stderr=True).print(f"Waiting {setup.wait_s:g} s for an agent at {listener.address}")
    wait_until_s = time.monotonic() + setup.wait_s
    try:
        async with asyncio.timeout(setup.wait_s + _SCRIPT_S):
            stream = await asyncio.wait_for(listener.streams.get(), setup.wait_s)
            await Script(listener, transcript, setup.deadline_s).play(stream, wait_until_s)
    except TimeoutError:
        transcript.cut_short = "the time ran out; a longer --wait gives more"
    finally:
        await listener.stop()
    return transcript
