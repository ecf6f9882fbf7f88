"""A whole lockstep slot with ten agent processes, beside a bare exchange of the same messages.

The bare exchange is a grpc.aio server and ten client processes that pass one recorded slot's
Tick, Report, Decision and Ack, and do nothing else. Rounds of it, of this code and of
release 0.1 take turns.
"""

import asyncio
import multiprocessing
import statistics
import time

import grpc

from harness import phases_s, phases_text, resident_mb, samples_after
from support import release
from support.processes import UCRAN, Processes, free_address
from ucran_protos.options import CHANNEL_OPTIONS, SERVER_OPTIONS
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1 import station_pb2_grpc as rpc

SCENARIO, ROUNDS, WARM_UP_SLOTS, SLOTS = "paper-multi", 3, 100, 600


def bare_agent(address: str, report_bytes: bytes) -> None:
    report = pb.AgentMessage(report=pb.Report.FromString(report_bytes))
    ack = pb.AgentMessage(ack=pb.Ack(epoch=report.report.epoch, slot=report.report.slot))

    async def answer() -> None:
        async with grpc.aio.insecure_channel(address, CHANNEL_OPTIONS) as channel:
            call = rpc.StationServiceStub(channel).Session(wait_for_ready=True)
            while (message := await call.read()) is not grpc.aio.EOF:
                await call.write(report if message.HasField("tick") else ack)

    asyncio.run(answer())


async def bare_slot_s(address: str, decisions: list[pb.Decision]) -> float:
    streams, done = asyncio.Queue(), asyncio.Event()

    class Service(rpc.StationServiceServicer):
        async def Session(self, requests, context):
            streams.put_nowait(context)
            await done.wait()

    async def exchange(context, message) -> None:
        await context.write(message)
        await context.read()

    server = grpc.aio.server(options=SERVER_OPTIONS)
    rpc.add_StationServiceServicer_to_server(Service(), server)
    server.add_insecure_port(address)
    await server.start()
    contexts = [await streams.get() for _ in decisions]
    ticks = [pb.ControllerMessage(tick=pb.Tick(epoch=decisions[0].epoch, slot=1))] * len(contexts)
    orders = [pb.ControllerMessage(decision=decision) for decision in decisions]
    for slots in (WARM_UP_SLOTS, SLOTS):
        start_s = time.perf_counter()
        for _ in range(slots):
            for messages in (ticks, orders):
                await asyncio.gather(*map(exchange, contexts, messages))
    slot_s = (time.perf_counter() - start_s) / SLOTS
    done.set()
    await server.stop(grace=1)
    return slot_s


def bare_round_s(result) -> float:
    address, spawn = free_address(), multiprocessing.get_context("spawn")
    agents = [
        spawn.Process(target=bare_agent, args=(address, report.message.SerializeToString()))
        for report in result.merged.reports
    ]
    for agent in agents:
        agent.start()
    slot_s = asyncio.run(bare_slot_s(address, list(result.dispatch.by_station.values())))
    for agent in agents:
        agent.join()
    return slot_s


def live_round(released: bool = False) -> tuple[float, dict[str, float], float]:
    """Seconds from slot to slot, those by phase, and the largest agent's memory."""
    with Processes() as processes:
        metrics = free_address()
        command, env = (release.UCRAN, release.environment()) if released else (UCRAN, None)
        up = processes.start(*command, "up", SCENARIO, "--slot=0", "--metrics", metrics, env=env)
        before = samples_after(metrics, WARM_UP_SLOTS)
        after = samples_after(metrics, before["ucran_slots_total"] + SLOTS)
        keys = "ucran_last_slot_timestamp_seconds", "ucran_slots_total"
        elapsed_s, slots = (after[key] - before[key] for key in keys)
        return elapsed_s / slots, phases_s(before, after), resident_mb(up.pid, "agent")


def main() -> None:
    from ucran.scenarios import load_scenario
    from ucran.simulation import simulate

    results, bare_s, live_s, then_s = [], [], [], []
    simulate(load_scenario(SCENARIO), slots=2, on_slot=results.append)
    for _ in range(ROUNDS):
        bare_s.append(bare_round_s(results[-1]))
        slot_s, phases, agent_mb = live_round()
        then_slot_s, _, then_mb = live_round(released=True)
        live_s.append(slot_s)
        then_s.append(then_slot_s)
    bare, live = map(statistics.median, (bare_s, live_s))
    ratios = sorted(ours / theirs for ours, theirs in zip(live_s, bare_s, strict=True))
    print(f"bare grpc.aio exchange  {bare * 1e3:6.2f} ms")
    print(f"lockstep slot           {live * 1e3:6.2f} ms")
    print(f"  times the bare one    {', '.join(f'{ratio:.2f}' for ratio in ratios)}, by round")
    print(f"  by phase              {phases_text(phases)}")
    print(f"release 0.1             {statistics.median(then_s) / bare:.2f} times the bare one")
    print(f"largest agent process   {agent_mb:.0f} MB resident; release 0.1: {then_mb:.0f} MB")


if __name__ == "__main__":
    main()
