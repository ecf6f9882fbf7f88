"""What a run gives back: its summary, and tables of its tasks and slots."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ucran_controller.loop.accounting import EndedTask

if TYPE_CHECKING:  # pandas and Matplotlib are slow to import, and most commands need neither
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DELAY_COLUMNS = ("handover_s", "uplink_s", "queue_s", "processing_s", "delay_s")
# Each column of the task table, with the field of EndedTask behind it and its type.
TASK_COLUMNS: dict[str, tuple[str, Any]] = {
    "slot": ("slot", int),
    "user": ("user_id", str),
    "service": ("service_id", str),
    "outcome": ("outcome", str),
    "anchor": ("anchor_id", str),
    "cluster": ("cluster", object),
    **{name: (name, float) for name in ("bits", "cycles", *_DELAY_COLUMNS)},
    "reason": ("reason", str),
}


class SlotRow(NamedTuple):
    """What the slot table says of a slot, apart from its tasks."""

    slot: int
    policy: str
    budget: float
    v: float
    cost: float
    queue: float  # after the slot
    solve_s: float
    failure: str  # why the fallback was used, if it was
    stations: int


@dataclass
class EpochLog:
    """The slots and tasks between a controller's start and its stop."""

    slots: list[SlotRow] = field(default_factory=list)
    tasks: list[EndedTask] = field(default_factory=list)


def task_table(tasks: Sequence[EndedTask]) -> "pd.DataFrame":
    import pandas as pd

    ordered = sorted(tasks, key=lambda task: (task.slot, len(task.user_id), task.user_id))
    return pd.DataFrame(
        {
            column: pd.Series([getattr(task, name) for task in ordered], dtype=dtype)
            for column, (name, dtype) in TASK_COLUMNS.items()
        }
    )


def _slot_table(rows: Sequence[SlotRow], tasks: "pd.DataFrame") -> "pd.DataFrame":
    """Each task counts in the slot in which it arose, whenever it ended."""
    import pandas as pd

    table, outcome = pd.DataFrame(rows, columns=SlotRow._fields), tasks["outcome"]
    kinds = tasks.assign(tasks=1, hits=outcome == "edge", unserved=~outcome.isin(["edge", "cloud"]))
    by_slot = kinds.groupby("slot")
    counts = by_slot[["tasks", "hits", "unserved"]].sum().reindex(table["slot"], fill_value=0)
    means = by_slot[list(_DELAY_COLUMNS)].mean().add_prefix("mean_").reindex(table["slot"])
    parts = (part.reset_index(drop=True) for part in (counts.astype(int), means))
    return pd.concat([table, *parts], axis=1)


@dataclass(frozen=True, eq=False)
class StepResult:
    """What `Simulation.step` returns.

    Attributes:
        slot: The number of the slot that was decided.
        cost: What the stations' caches cost in it.
        queue: The cost queue after it.
        failure: Why a policy's decision was replaced by the fallback, or "".
    """

    slot: int
    cost: float
    queue: float
    failure: str
    _ended: Sequence[EndedTask] = field(repr=False)

    @property
    def tasks(self) -> "pd.DataFrame":
        """The tasks that ended in this step: the slot's own, unless they queue for longer."""
        return task_table(self._ended)

    @property
    def delays_s(self) -> list[float]:
        """The delay of each of those tasks, without the cost of making a table."""
        return [task.delay_s for task in self._ended]

    @property
    def mean_delay_s(self) -> float | None:
        """The mean of `delays_s`, or None if no task ended."""
        return float(np.mean(self.delays_s)) if self._ended else None


@dataclass(frozen=True, eq=False)
class Run:
    """One policy's run on one world. The warm-up slots are left out of all of it.

    Attributes:
        summary: A dict with the keys of `ucran simulate --json`.
    """

    summary: dict[str, Any]
    _epochs: dict[int, EpochLog] = field(repr=False)

    @cached_property
    def tasks(self) -> "pd.DataFrame":
        """A row for each task that ended. docs/python.md describes the columns."""
        return self._joined([task_table(log.tasks) for log in self._epochs.values()])

    @cached_property
    def slots(self) -> "pd.DataFrame":
        """A row for each slot, with its cost, its queue and the means over its tasks."""
        logs = self._epochs.values()
        return self._joined([_slot_table(log.slots, task_table(log.tasks)) for log in logs])

    def plot_delay_cdf(self, axes: "Axes | None" = None) -> "Figure":
        """The share of tasks that ended within each delay.

        Args:
            axes: Matplotlib axes to draw on, such as `figure.axes[0]` of another run's plot.

        Returns:
            The figure. Its `savefig` writes PDF, SVG or PNG.
        """
        from ucran import drawing

        with drawing.house_style():
            axes = axes or drawing.panels(1, 1, width=5)[1][0]
            delays_s, name = self.tasks["delay_s"].to_numpy(), ", ".join(self._policies)
            drawing.delay_cdf(axes, delays_s, np.ones(len(delays_s)), len(axes.lines), name)
            axes.legend(
                list(axes.lines), [str(line.get_label()) for line in axes.lines], loc="lower right"
            )
        return cast("Figure", axes.figure)

    def plot_slots(self) -> "Figure":
        """Each slot's mean delay, cost and cost queue. Returns the Matplotlib figure."""
        from ucran import drawing

        slots = self.slots
        with drawing.house_style():
            figure, row = drawing.panels(1, 3)
            titles = {"mean_delay_s": "mean delay (s)", "cost": "cost", "queue": "cost queue"}
            for axes, (column, title) in zip(row, titles.items(), strict=True):
                axes.plot(slots["slot"], slots[column], color=drawing.COLOURS[0], linewidth=1)
                axes.set(xlabel="slot", ylabel=title)
            row[1].plot(slots["slot"], slots["budget"], label="budget", **drawing.REFERENCE_LINE)
            row[1].legend()
            for axes in row:
                drawing.scale_to_lines(axes, may_be_log=axes is row[0])
        return figure

    @property
    def _policies(self) -> list[str]:
        return [*dict.fromkeys(row.policy for log in self._epochs.values() for row in log.slots)]

    def _joined(self, tables: list["pd.DataFrame"]) -> "pd.DataFrame":
        import pandas as pd

        if len(tables) == 1:
            return tables[0]
        pairs = zip(self._epochs, tables, strict=True)
        return pd.concat([table.assign(epoch=epoch) for epoch, table in pairs], ignore_index=True)
