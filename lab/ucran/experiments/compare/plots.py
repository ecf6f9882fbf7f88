"""The look of every figure, and the panels that reports and the paper's figures share."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ucran.experiments.compare.statistics import half_width
from ucran.experiments.compare.study import GridPoint
from ucran.experiments.compare.tables import label
from ucran.terminal import printable
from ucran_model.arrays import Floats

# Okabe and Ito's colours, which stay apart for colour-blind readers. Markers differ as well.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osx^vDP*"
_DASHES = ("-", "--", ":", "-.")
REFERENCE_LINE: dict[str, Any] = {"color": "#777777", "linewidth": 1, "linestyle": (0, (6, 3))}
AXIS_LABELS = {
    "mean_delay_s": "mean delay (s)",
    "mean_uplink_s": "mean uplink delay (s)",
    "mean_cost": "mean cost per slot",
    "queue": "cost queue",
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw and render within this, whatever the user's matplotlibrc says."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has more fonts
        matplotlib.rcdefaults()
        matplotlib.rc("text", parse_math=False)  # a $ in a name is a dollar sign
        matplotlib.rc("svg", fonttype="none", hashsalt="ucran")
        matplotlib.rc("font", size=9)
        matplotlib.rc("axes", grid=True, axisbelow=True, titlelocation="left", titlesize=10)
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("grid", color="#e8e8e8")
        matplotlib.rc("lines", linewidth=1.4, markersize=5, markerfacecolor="none")
        matplotlib.rc("legend", frameon=False)
        yield


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.7 * columns, 2.9 * rows + 0.5), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def render(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=130)
    return image.getvalue()


def look(index: int) -> dict[str, Any]:
    """The line of the policy that is listed at `index`."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
    }


def by_policy(points: Sequence[GridPoint]) -> list[list[GridPoint]]:
    names = dict.fromkeys(point.policy for point in points)
    return [[point for point in points if point.policy == name] for name in names]


def add_legend(figure: Figure, points: Sequence[GridPoint], *, budget: bool = True) -> None:
    names = [label(max(own, key=lambda point: point.fallbacks)) for own in by_policy(points)]
    lines = [Line2D([], [], **look(index)) for index in range(len(names))]
    if budget:
        names, lines = [*names, "budget"], [*lines, Line2D([], [], **REFERENCE_LINE)]
    room = int(figure.get_figwidth() * 12.5) // (max(map(len, names)) + 6)
    figure.legend(lines, names, loc="outside lower center", ncols=max(room, 1), handlelength=3)


def over_slots(
    axes: Axes, points: Sequence[GridPoint], curve: str, *, intervals: bool = True
) -> None:
    """A curve for each policy of one case, in a band for its 95% interval."""
    for index, point in enumerate(points):
        slots, values = point.results[0].curves.slots, point.curves(curve)
        mean, margin = values.mean(axis=0), half_width(values)
        every = max(len(slots) // 5, 1)
        axes.plot(slots, mean, markevery=(index * every // len(points), every), **look(index))
        if intervals:
            colour = look(index)["color"]
            axes.fill_between(slots, mean - margin, mean + margin, color=colour, alpha=0.12, lw=0)
    if curve == "mean_cost":
        axes.axhline(points[0].case.scenario.control.budget, **REFERENCE_LINE)
    axes.set(xlabel="slot", ylabel="running " * (curve != "queue") + AXIS_LABELS[curve])
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _from_zero(axes)


def over_cases(
    axes: Axes,
    points: Sequence[GridPoint],
    metric: str,
    samples: Callable[[GridPoint, str], Floats] = GridPoint.samples,
    *,
    intervals: bool = True,
) -> None:
    """A point with its 95% interval for each policy and case, set a little apart."""
    policies = by_policy(points)
    cases = [point.case for point in policies[0]]
    ticks = [printable(", ".join(case.settings.values())) for case in cases]
    places = np.arange(len(cases))
    spread = 0.25 if len(cases) > 1 else 0.8
    for index, own in enumerate(policies):
        values = np.column_stack([samples(point, metric) for point in own])
        shift = spread * ((index + 0.5) / len(policies) - 0.5)
        bars = half_width(values) if intervals else None
        axes.errorbar(places + shift, values.mean(axis=0), bars, elinewidth=0.7, **look(index))
    if samples is not GridPoint.samples:
        axes.axhline(0, color=COLOURS[0], linewidth=0.8)
    else:
        if metric == "mean_cost":
            budgets = [case.scenario.control.budget for case in cases]
            edges = np.arange(len(cases) + 1) - 0.5
            axes.plot(edges, [*budgets, budgets[-1]], drawstyle="steps-post", **REFERENCE_LINE)
        _from_zero(axes)
    axes.set_xticks(places, ticks, rotation=30 * (sum(map(len, ticks)) > 30))
    axes.set(xlabel=printable(", ".join(cases[0].settings)), ylabel=AXIS_LABELS[metric])
    axes.set_xlim(-0.5, len(cases) - 0.5)
    axes.grid(False, axis="x")


def _from_zero(axes: Axes) -> None:
    """Scale to the lines, so that the wide intervals of few seeds do not flatten them."""
    highest = max(np.max(np.asarray(line.get_ydata(), dtype=float)) for line in axes.lines)
    axes.set_ylim(0, min(axes.get_ylim()[1] * 1.05, 1.6 * highest) or 1)
