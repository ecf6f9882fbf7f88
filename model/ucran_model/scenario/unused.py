"""Settings that a user wrote, but that another setting leaves without effect."""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

from ucran_model.scenario.document import Layer, last_to_set, look_up
from ucran_model.scenario.schema import PLACE_FILES, Scenario

# What a source of data stands in for.
_REPLACED = {
    "channel.trace": (
        "area.size area.crop stations.count stations.layout stations.distance stations.file "
        "stations.height stations.antennas users.count users.radius users.height users.speed "
        "users.file users.tracks background.count background.power background.cluster_size "
        "channel.path_loss channel.carrier channel.line_of_sight channel.shadowing "
        "channel.shadowing_distance channel.fading channel.doppler channel.nearest_stations "
        "channel.path_loss_model users.mobility_model"
    ),
    "channel.path_loss_model": "channel.path_loss channel.line_of_sight",
    "users.mobility_model": "users.speed",
    "demand.model": "demand.zipf demand.drift demand.activity demand.session demand.trace",
    "area.crop": "area.size",
    "stations.file": "stations.layout stations.distance",
    "users.file": "users.radius",
    "users.tracks": "users.radius users.speed",
    "demand.trace": "demand.zipf demand.drift demand.activity demand.session",
}
# The field of a listed service that takes the place of each general setting.
_LISTED = {
    "services.size": "size_bits",
    "services.cpu": "cpu_hz",
    "services.cost_per_gbit": "cost",
    "demand.task_data": "task_bits",
    "demand.task_cycles": "task_cycles",
}


class Unused(NamedTuple):
    origin: str
    key: str
    why: str


class _Override(NamedTuple):
    key: str
    keys: str  # those that it leaves without effect
    why: str


def unused_settings(
    scenario: Scenario, layers: Sequence[Layer], templates: Sequence[Layer]
) -> list[Unused]:
    """Those written beside or after what overrides them; earlier ones are merely inherited.

    So is a value that the first layer has copied from one of the `templates`.
    """
    found: dict[str, Unused] = {}
    for override in _overrides(scenario):
        for key in override.keys.split():
            at = last_to_set(layers, key)
            if at < max(last_to_set(layers, override.key), 0):
                continue
            value = look_up(layers[at], key)
            is_copied = at == 0 and any(look_up(each, key) == value for each in templates)
            if not is_copied and str(value).lower() != "off":
                found.setdefault(key, Unused(layers[at].origin, key, override.why))
    return list(found.values())


def _overrides(scenario: Scenario) -> Iterator[_Override]:
    for source, keys in _REPLACED.items():
        if attrgetter(source)(scenario):
            yield _Override(source, keys, f"{source} overrides it")
    for source in PLACE_FILES:
        if attrgetter(source)(scenario):
            why = f"the places in {source} set the area, unless they lie on one line"
            yield _Override(source, "area.size", why)
    if listed := scenario.services.listed:
        for key, field in _LISTED.items():
            if all(getattr(service, field) is not None for service in listed):
                yield _Override("services.list", key, "each entry of services.list has its own")

    def needs(key: str, condition: str, keys: str) -> _Override:
        return _Override(key, keys, f"it counts only where {key} is {condition}")

    channel = scenario.channel
    if scenario.stations.layout != "ring":
        yield needs("stations.layout", '"ring"', "stations.distance")
    if not scenario.background.count:
        yield needs("background.count", "above 0", "background.power background.cluster_size")
    if channel.path_loss == "paper" and channel.path_loss_model is None:
        keys = "channel.line_of_sight stations.height users.height"
        if channel.fading != "jakes" or channel.doppler_hz is not None:
            keys += " channel.carrier"
        yield needs("channel.path_loss", '"uma" or "umi"', keys)
    if channel.fading != "jakes":
        yield needs("channel.fading", '"jakes"', "channel.doppler")
    if channel.shadowing_db == 0:
        yield needs("channel.shadowing", "on", "channel.shadowing_distance")
