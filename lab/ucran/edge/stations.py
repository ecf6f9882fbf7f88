"""Host configs for a scenario's stations, each with a gateway on the emulated radio."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from ucran.edge import example_service
from ucran.files import read_limited
from ucran_agents.host.config import ServiceCommands
from ucran_emulator.world import World
from ucran_model import InputError, limits, text
from ucran_model.scenario import Scenario
from ucran_model.scenario.document import Layer, build, parse_toml
from ucran_model.scenario.fields import Section
from ucran_protos.addresses import Address

MAX_STATIONS = 32  # each is a process, and so is each copy
_INSTANT_BPS = 1e18


class _OwnServices(Section):
    services: dict[str, ServiceCommands] = Field(default_factory=dict)


def own_services(path: Path, scenario: Scenario) -> dict[str, dict[str, Any]]:
    """The [services.NAME] tables of a user's file, whose commands run in that file's folder."""
    data = read_limited(path, limits.MAX_SCENARIO_BYTES)
    try:
        table = parse_toml(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    services = build(_OwnServices, [Layer(str(path), table)]).services
    ids = [each.id for each in scenario.catalogue()]
    if not services:
        raise InputError(f"{path}: it has no table such as [services.{ids[0]}]")
    for name, service in services.items():
        if name not in ids:
            advice = text.suggestion(name, ids)
            raise InputError(f"{path}: services.{name}: the scenario has no such service; {advice}")
        if not (service.is_supervised or service.cloud):
            raise InputError(f"{path}: services.{name}: add run, image or cloud")
    home = path.absolute().parent
    return {
        name: table["services"][name] | {"folder": str(home / service.folder)}
        for name, service in services.items()
    }


def example_services(scenario: Scenario, cloud: Address, tally: Path) -> dict[str, dict[str, Any]]:
    """The example in the place of each of the scenario's services."""
    run = [sys.executable, "-IS", example_service.__file__, "{port}", f"--tally={tally}"]
    return {
        entry.id: {
            "run": run,
            "health": "/healthz",
            "cloud": f"http://{cloud}",
            "task_cycles": f"{(entry.task_cycles or scenario.demand.task_cycles).at(0.5)} cycles",
        }
        for entry in scenario.services.entries()
    }


def write_configs(
    folder: Path,
    world: World,
    emulator: Address,
    gateways: Mapping[str, Address],
    services: Mapping[str, Mapping[str, Any]],
) -> list[Path]:
    """One file for each of `gateways`, which are by station id, in the world's order."""
    stations, paths = world.scenario.stations, []
    for m, (station_id, address) in enumerate(gateways.items()):
        gateway = {
            "listen": str(address),
            "peers": {name: str(reach(each)) for name, each in gateways.items() if each != address},
            "insecure": not address.is_loopback,
            "timeout": f"{world.scenario.control.timeout_s} s",
            "max_request": f"{max(8e7, 2 * _most_bits(world.scenario))} bit",
        }
        if world.backhaul_bps[m]:
            gateway["backhaul"] = f"{world.backhaul_bps[m]} bit/s"
        config = {
            "id": station_id,
            "radio": {
                "emulator": str(emulator),
                "antennas": int(world.antennas[m]),
                "max_users": int(world.max_users[m]),
            },
            "gateway": gateway,
            "cache": {
                "folder": f"cache-{m}",
                "quota": f"{stations.storage_bits[m % len(stations.storage_bits)]} bit",
                "cpu": f"{stations.cpu_hz[m % len(stations.cpu_hz)]} Hz",
                "download_rate": f"{world.load_bps[m] or _INSTANT_BPS} bit/s",
            },
            "services": services,
        }
        if world.station_xy_m is not None:
            config["position_m"] = world.station_xy_m[m].tolist()
        paths.append(folder / f"station-{m}.toml")
        lines = [f"{key} = {_toml(value)}\n" for key, value in config.items()]
        paths[-1].write_text("".join(lines), encoding="utf-8")
    return paths


def reach(listening: Address) -> Address:
    """Where this machine reaches what listens on `listening`."""
    loopback = {"0.0.0.0": "127.0.0.1", "::": "::1"}
    return listening._replace(host=loopback.get(listening.host, listening.host))


def _most_bits(scenario: Scenario) -> float:
    usual = scenario.demand.task_bits
    return max((entry.task_bits or usual).max for entry in scenario.services.entries())


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_toml(key)} = {_toml(each)}' for key, each in value.items())}}}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
