"""What the gateway costs, beside calling the same service directly.

Usage: gateway.py [REQUESTS]. A real agent runs under a real controller, held to one core. It also
compares an agent that has no gateway with the release's.
"""

import asyncio
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import psutil

import harness  # noqa: F401
from support import release
from support.deployment import Controller
from support.processes import UCRAN, Processes, free_address, wait_for
from ucran.edge import example_service

SCENARIO = """
format = 1
control.budget = 2
network.backbone = "10 kbit/s"
services.list = [{ id = "s", size = "1 MB", cpu = "1 GHz", cost = 1 }]
"""
HOST = 'id = "bs0"\ncache = { folder = "cache", quota = "100 MB", cpu = "6 GHz" }\n'
RADIO = """
radio = { antennas = 2, noise = "-95 dBm" }
feed = { listen = "127.0.0.1:0", publish = "127.0.0.1:0" }
"""
CLIENTS = 8


async def call(session: aiohttp.ClientSession, url: str) -> tuple[float, str]:
    start_s = time.perf_counter()
    async with session.post(url, data=bytes(100), headers={"Ucran-User": "u"}) as answer:
        await answer.read()
        return time.perf_counter() - start_s, answer.headers.get("Ucran-Served-By", "")


async def per_second(session: aiohttp.ClientSession, url: str, requests: int, place: str) -> float:
    async def client() -> None:
        for _ in range(requests // CLIENTS):
            assert (await call(session, url))[1] == place

    start_s = time.perf_counter()
    await asyncio.gather(*(client() for _ in range(CLIENTS)))
    return requests // CLIENTS * CLIENTS / (time.perf_counter() - start_s)


async def measure(agent: psutil.Process, gateway: str, requests: int) -> None:
    async with aiohttp.ClientSession() as session:
        while (await call(session, through := f"http://{gateway}/s/?cycles=0"))[1] != "edge":
            await asyncio.sleep(0.05)
        (copy,) = [each for each in agent.children() if "-IS" in each.cmdline()]
        copy.cpu_affinity(list(os.sched_getaffinity(0)))
        direct = f"http://127.0.0.1:{copy.cmdline()[-1]}/?cycles=0"
        pairs = [
            (await call(session, direct), await call(session, through)) for _ in range(requests)
        ]
        plain_s, via_s = (statistics.median(pair[k][0] for pair in pairs) for k in (0, 1))
        print(
            f"median: direct {plain_s * 1e3:.2f} ms, through the gateway {via_s * 1e3:.2f} ms "
            f"({via_s / plain_s:.1f} times; it adds {(via_s - plain_s) * 1e3:.2f} ms)"
        )
        plain = await per_second(session, direct, 2 * requests, "")
        before_s = sum(agent.cpu_times()[:2])
        via = await per_second(session, through, 2 * requests, "edge")
        cpu_s = (sum(agent.cpu_times()[:2]) - before_s) / (2 * requests)
        print(
            f"{CLIENTS} clients: direct {plain:,.0f}/s, through the gateway {via:,.0f}/s "
            f"({via / plain:.2f} times), at {cpu_s * 1e3:.2f} ms of the agent's CPU each"
        )


def idle_agent_mb(command: list[str], config: Path, variables: dict[str, str]) -> float:
    with Processes() as processes:
        flags = "--backend", "host", "--config", config, "--controller", free_address()
        agent = processes.start(*command, "agent", *flags, env=variables)
        wait_for(lambda: "waiting for the controller" in agent.log)
        return psutil.Process(agent.pid).memory_info().rss / 1e6


def main(requests: int = 2000) -> None:
    with tempfile.TemporaryDirectory() as name, Processes() as processes:
        scenario, config, gateway = Path(name, "site.toml"), Path(name, "host.toml"), free_address()
        scenario.write_text(SCENARIO)
        config.write_text(HOST + RADIO)
        now_mb = idle_agent_mb(UCRAN, config, dict(os.environ))
        then_mb = idle_agent_mb(release.UCRAN, config, release.environment())
        print(
            f"an agent without a gateway: {now_mb:.1f} MB, {now_mb / then_mb:.3f} of the release's"
        )
        run = [sys.executable, "-IS", example_service.__file__, "{port}"]
        service = f"services.s = {{ run = {run}, concurrency = {CLIENTS} }}"
        config.write_text(f'{HOST}gateway.listen = "{gateway}"\n{service}')
        controller = Controller(processes, scenario).start()
        one_core = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
        flags = "--backend", "host", "--config", config, "--controller", controller.listen
        agent = processes.start(*one_core, *UCRAN, "agent", *flags)
        wait_for(lambda: "connected" in agent.log)
        print(f"with a gateway: {psutil.Process(agent.pid).memory_info().rss / 1e6:.1f} MB")
        asyncio.run(measure(psutil.Process(agent.pid), gateway, requests))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
