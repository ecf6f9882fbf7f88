"""The keys of a run's summary."""

from collections.abc import Iterator

from reference.text import field_descriptions, table
from ucran_controller.loop.totals import Summary


def blocks() -> Iterator[str]:
    yield "# Summary keys"
    yield (
        "With `--json`, `simulate`, `up` and `controller` end by printing one object with these "
        "keys. In Python it is `run.summary`. The warm-up is left out, and a mean or a percentile "
        "of nothing is null. [Accounting](../architecture.md#accounting) defines the terms."
    )
    meanings = field_descriptions(Summary)
    yield table(("key", "meaning"), ((f"`{key}`", meaning) for key, meaning in meanings.items()))
