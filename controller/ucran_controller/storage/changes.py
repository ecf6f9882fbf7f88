"""How two setups differ, in words: for a reload, a resumed state, and a recording."""

from collections.abc import Mapping

from ucran_protos.v1.recording_pb2 import RecordedEpoch

_NOT_SETTINGS = ("epoch", "revision", "catalogue", "policy_memory", "policy_generation")
_MOST_IDS = 20


def setup_changes(old: RecordedEpoch, new: RecordedEpoch) -> list[str]:
    """The services and fixed settings that differ."""
    return _service_changes(old, new) + value_changes(_settings(old), _settings(new))


def value_changes(old: Mapping[str, object], new: Mapping[str, object]) -> list[str]:
    return [
        f"{name}: {old[name]} -> {'to be derived' if value is None else value}"
        for name, value in new.items()
        if value != old[name]
    ]


def _settings(setup: RecordedEpoch) -> dict[str, object]:
    names = (field.name for field in setup.DESCRIPTOR.fields)
    return {name: getattr(setup, name) for name in names if name not in _NOT_SETTINGS}


def _service_changes(before: RecordedEpoch, after: RecordedEpoch) -> list[str]:
    old, new = ({each.id: each for each in setup.catalogue} for setup in (before, after))
    groups = {
        "added": [name for name in new if name not in old],
        "changed": [name for name, each in new.items() if old.get(name, each) != each],
        "retired": [name for name in old if name not in new],
    }
    changes = [
        f"services {how}: {', '.join(ids[:_MOST_IDS])}"
        + f" and {len(ids) - _MOST_IDS} more" * (len(ids) > _MOST_IDS)
        for how, ids in groups.items()
        if ids
    ]
    return changes or ["services reordered"] * (list(old) != list(new))
