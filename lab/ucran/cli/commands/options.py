"""Arguments that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from ucran_model.scenario import Scenario

DEFAULT_SCENARIO = "campus"
CONTROLLER_ADDRESS = "127.0.0.1:7400"
EMULATOR_ADDRESS = "127.0.0.1:7401"
METRICS_ADDRESS = "127.0.0.1:7402"
RECORD_LIMIT = "1 GB"

ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A built-in, such as campus or busy-campus, or a TOML file."
    ),
]
POLICY_HELP = "A policy's name, or my_file.py:MyPolicy; add parameters as in NAME(key=value)."
PolicyName = Annotated[str | None, typer.Option("--policy", help=POLICY_HELP)]
Slots = Annotated[int | None, typer.Option("--slots", min=1, help="Stop after this many slots.")]
Warmup = Annotated[
    int, typer.Option("--warmup", min=0, help="Leave this many first slots out of the figures.")
]
Budget = Annotated[float | None, typer.Option("--budget", help="Long-run mean cost per slot.")]
Seed = Annotated[int | None, typer.Option("--seed", min=0, help="Seed of the world.")]
Csi = Annotated[
    Path | None,
    typer.Option("--csi", help="A CSI trace (.npz, .mat); it sets stations, antennas and users."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a scenario field, as in control.v=10."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
ControllerAddress = Annotated[
    str,
    typer.Option(
        "--controller", metavar="HOST:PORT", envvar="UCRAN_CONTROLLER", help="The controller."
    ),
]
SlotLength = Annotated[
    str | None,
    typer.Option(
        "--slot",
        metavar="TIME",
        help="Length of a slot, such as 100ms; 0 for lockstep.",
        show_default="the scenario's",
    ),
]
State = Annotated[
    Path | None,
    typer.Option(
        "--state", metavar="DIR", envvar="UCRAN_STATE", help="Keep state here, and resume from it."
    ),
]
Record = Annotated[
    Path | None,
    typer.Option("--record", metavar="FILE", help="Record every slot, for `ucran replay`."),
]
RecordLimit = Annotated[
    str, typer.Option("--record-limit", metavar="SIZE", help="The most that it may take.")
]
Listen = Annotated[
    str | None,
    typer.Option(
        "--listen",
        metavar="HOST:PORT",
        envvar="UCRAN_LISTEN",
        help="Where agents and operators connect.",
        show_default=CONTROLLER_ADDRESS,
    ),
]
MetricsAddress = Annotated[
    str | None,
    typer.Option(
        "--metrics",
        metavar="HOST:PORT",
        envvar="UCRAN_METRICS",
        help="Where the live page, /metrics and /healthz are served.",
        show_default=METRICS_ADDRESS,
    ),
]
RecordKeep = Annotated[
    Literal["first", "latest"],
    typer.Option("--record-keep", help="Which slots a recording keeps at its limit."),
]
Tls = Annotated[
    Path | None,
    typer.Option(
        "--tls", metavar="DIR", envvar="UCRAN_TLS", help="Credentials made by `ucran certs`."
    ),
]
Insecure = Annotated[
    bool,
    typer.Option(
        "--insecure", envvar="UCRAN_INSECURE", help="Allow plaintext beyond this machine."
    ),
]


def scenario_from(
    name: str,
    settings: list[str] | dict[str, Any] | None = None,
    *,
    policy: str | None = None,
    budget: float | None = None,
    seed: int | None = None,
    csi: Path | None = None,
    slot: str | None = None,
) -> "Scenario":
    """Load SCENARIO with the command line's overrides."""
    from ucran.scenarios import load_scenario, parse_overrides

    flags = {
        "control.policy": policy,
        "control.budget": budget,
        "seed": seed,
        "channel.trace": csi and str(csi),
        "control.slot": None if is_lockstep(slot) else slot,
    }
    overrides = settings if isinstance(settings, dict) else parse_overrides(settings or [])
    return load_scenario(name, overrides | {k: v for k, v in flags.items() if v is not None})


def controllers_scenario(name: str, settings: list[str] | None = None, **flags: Any) -> "Scenario":
    """As `scenario_from`, but it need have no stations, since real ones describe themselves."""
    from ucran_model.scenario.fields import NoStationsError

    try:
        return scenario_from(name, settings, **flags)
    except NoStationsError:
        return scenario_from(name, [*(settings or []), "stations.count=1"], **flags)


def is_lockstep(slot: str | None) -> bool:
    return slot is not None and (slot.strip() == "0" or duration_s("--slot", slot) == 0)


def duration_s(flag: str, text: str) -> float:
    from ucran_model.scenario import parse_duration_s

    return _parse(flag, parse_duration_s, text)


def record_limit_bytes(text: str) -> float:
    from ucran_model.scenario import parse_size_bits

    return _parse("--record-limit", parse_size_bits, text) / 8


def _parse(flag: str, parse: Callable[[str], float], text: str) -> float:
    from ucran_model import InputError

    try:
        return parse(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def positive_s(flag: str, text: str) -> float:
    from ucran_model import InputError

    if (seconds := duration_s(flag, text)) <= 0:
        raise InputError(f"{flag} must be above 0, such as 2s")
    return seconds
