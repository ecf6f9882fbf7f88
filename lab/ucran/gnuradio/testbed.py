"""A testbed's three files, and the addresses and agents' configs that join its processes."""

import json
import shutil
from pathlib import Path

from ucran.launcher import ports
from ucran_agents.receiver.config import ReceiverConfig
from ucran_controller.loop.catalogue import Catalogue
from ucran_model import InputError, text
from ucran_model.scenario import Scenario

EXAMPLE = Path(__file__).parent
FLOWGRAPH, RECEIVER, SCENARIO = FILES = "uplink.grc", "receiver.toml", "scenario.toml"


def copy_example(folder: Path) -> None:
    if existing := [name for name in FILES if (folder / name).exists()]:
        raise InputError(f"{folder / existing[0]} exists already; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in FILES:
            shutil.copyfile(EXAMPLE / name, folder / name)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None


def require_files(folder: Path) -> None:
    if missing := [name for name in FILES if not (folder / name).is_file()]:
        raise InputError(
            f"{folder} has no {' and no '.join(missing)}; "
            "`ucran gnuradio --init FOLDER` writes the example's files"
        )


class FreePorts(ports.LoopbackPorts):
    def assign(self, config: ReceiverConfig) -> ReceiverConfig:
        """`config` with new addresses for all stations."""
        stations = [
            each.model_copy(update={key: self.take() for key in ("samples", "listen", "publish")})
            for each in config.stations
        ]
        return config.model_copy(update={"stations": stations})


def checked_services(scenario: Scenario, config: ReceiverConfig) -> list[str]:
    """The catalogue's ids, once it is clear that the scenario suits the receiver."""
    if scenario.control.receiver != "mmse":
        raise InputError('control.receiver must be "mmse", which is how the samples are decoded')
    if scenario.control.timing != "same-slot":
        raise InputError('control.timing must be "same-slot": the receiver waits for each decision')
    service_ids = list(Catalogue.of(scenario).by_id)
    for user in config.users:
        if user.service not in service_ids:
            raise InputError(
                f"{RECEIVER}: {user.id!r} asks for {user.service!r}, which is not in {SCENARIO}; "
                f"{text.suggestion(user.service, service_ids)}"
            )
    return service_ids


def write_agent_configs(folder: Path, config: ReceiverConfig, service_ids: list[str]) -> list[Path]:
    """Host agents with room for every user and service. Their services run nothing."""
    paths = []
    for index, station in enumerate(config.stations):
        toml = f"""
            id = {_quoted(station.id)}
            services = {{ {", ".join(f"{_quoted(name)} = {{}}" for name in service_ids)} }}
            [radio]
            antennas = {station.antennas}
            max_users = {len(config.users)}
            noise = "-120 dBm"
            [feed]
            listen = "{station.listen}"
            publish = "{station.publish}"
            stale_after = "2 s"
            [cache]
            folder = "cache-{index}"
            quota = "1000 GB"
            cpu = "1000 GHz"
        """
        paths.append(folder / f"agent-{index}.toml")
        paths[-1].write_text(toml, encoding="utf-8")
    return paths


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")
