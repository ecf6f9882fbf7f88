"""The rules by which the conformance kit judges an agent."""

from collections.abc import Iterator

from reference.text import field_descriptions, table
from ucran.conformance.transcript import Rule
from ucran.conformance.units import BEST_SNR_DB, PLAUSIBLE


def blocks() -> Iterator[str]:
    yield "# Conformance rules"
    yield "[The conformance kit](../protocol.md#the-conformance-kit) gives a verdict on each rule."
    meanings = field_descriptions(Rule)
    yield table(("rule", "to pass it"), ((f"`{rule}`", meanings[rule.name]) for rule in Rule))
    yield "## Plausible units"
    yield (
        "These ranges catch a wrong unit. They do not show that a radio is calibrated. Zero is "
        "accepted wherever the protocol allows it."
    )
    ranges = (
        (f"`{name}`", _number(a), _number(b), unit) for name, (a, b, unit) in PLAUSIBLE.items()
    )
    yield table(("field of a Report", "from", "to", "in"), ranges)
    yield (
        "A backlog, and an Outcome's `handover_s`, `uplink_s` and `queue_s`, may be at most "
        "`timeout_s`. No gain in `csi` may have a magnitude above 1, and the strongest user's SNR "
        f"must lie between {BEST_SNR_DB[0]} and {BEST_SNR_DB[1]} dB."
    )


def _number(value: float) -> str:
    return f"{value:.3g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
