"""A comparison's figures, and the panels that the paper's figures share with them."""

import textwrap
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ucran.drawing import (
    COLOURS,
    REFERENCE_LINE,
    delay_cdf,
    house_style,
    look,
    panels,
    scale_to_lines,
)
from ucran.experiments.compare.statistics import half_width
from ucran.experiments.compare.study import GridPoint
from ucran.experiments.compare.tables import label
from ucran.terminal import printable
from ucran_model.arrays import Floats

MAX_CASES_DRAWN = 12
AXIS_LABELS = {
    "p95_delay_s": "95th percentile of delay (s)",
    "mean_delay_s": "mean delay (s)",
    "mean_uplink_s": "mean uplink delay (s)",
    "mean_cost": "mean cost per slot",
    "queue": "cost queue",
}


@house_style()
def overview(points: Sequence[GridPoint]) -> Figure:
    figure, (delay, tail, paired, cost) = panels(2, 2, width=4.6)
    over_cases(delay, points, "mean_delay_s")
    over_cases(tail, points, "p95_delay_s")
    over_cases(paired, points, "mean_delay_s", GridPoint.differences)
    paired.set_ylabel("delay less the first policy's (s)")
    over_cases(cost, points, "mean_cost")
    add_legend(figure, points)
    return figure


@house_style()
def delay_cdfs(points: Sequence[GridPoint]) -> Figure:
    """A panel for each case, over the tasks of all seeds."""
    cases = list(dict.fromkeys(point.case for point in points))[:MAX_CASES_DRAWN]
    columns = min(len(cases), 3)
    figure, grid = panels(-(-len(cases) // columns), columns, width=3.7 if columns > 1 else 5.5)
    for axes, case in zip(grid, cases, strict=False):
        for index, point in enumerate(each for each in points if each.case is case):
            delay_cdf(axes, *point.delay_histogram(), index, point.policy)
        axes.set_title(_wrapped(case.label, 40), fontsize=9)
    for axes in grid[len(cases) :]:
        axes.remove()
    add_legend(figure, points, budget=False, markers=False)
    return figure


@house_style()
def over_time(points: Sequence[GridPoint]) -> Figure:
    """`points` are those of one case."""
    figure, row = panels(1, 3)
    for axes, curve in zip(row, ("mean_delay_s", "mean_cost", "queue"), strict=True):
        over_slots(axes, points, curve)
    add_legend(figure, points)
    return figure


def by_policy(points: Sequence[GridPoint]) -> list[list[GridPoint]]:
    names = dict.fromkeys(point.policy for point in points)
    return [[point for point in points if point.policy == name] for name in names]


def add_legend(
    figure: Figure, points: Sequence[GridPoint], *, budget: bool = True, markers: bool = True
) -> None:
    names = [label(max(own, key=lambda point: point.fallbacks)) for own in by_policy(points)]
    lines = [Line2D([], [], **look(index)) for index in range(len(names))]
    for line in () if markers else lines:
        line.set_marker("")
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
    scale_to_lines(axes, may_be_log=curve.endswith("_s"))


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
    ticks = [
        _wrapped(", ".join(map(str, case.settings.values())), 48 // len(cases)) for case in cases
    ]
    places = np.arange(len(cases))
    spread = 0.25 if len(cases) > 1 else 0.8
    for index, own in enumerate(policies):
        values = np.column_stack([samples(point, metric) for point in own])
        shift = spread * ((index + 0.5) / len(policies) - 0.5)
        bars = half_width(values) if intervals else None
        axes.errorbar(places + shift, values.mean(axis=0), bars, elinewidth=0.7, **look(index))
    if samples is not GridPoint.samples:
        axes.axhline(0, color=COLOURS[0], linewidth=0.8)
        _spread_small_differences(axes, [samples(point, metric).mean() for point in points])
    else:
        if metric == "mean_cost":
            budgets = [case.scenario.control.budget for case in cases]
            edges = np.arange(len(cases) + 1) - 0.5
            axes.plot(edges, [*budgets, budgets[-1]], drawstyle="steps-post", **REFERENCE_LINE)
        scale_to_lines(axes, may_be_log=metric.endswith("_s"))
    axes.set_xticks(places, ticks, rotation=90 * (len(cases) > 8))
    axes.set(xlabel=printable(", ".join(cases[0].settings)), ylabel=AXIS_LABELS[metric])
    axes.set_xlim(-0.5, len(cases) - 0.5)
    axes.grid(False, axis="x")


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width if width > 5 else 24)


def _spread_small_differences(axes: Axes, differences: list[float]) -> None:
    """Go logarithmic beyond the small ones, where one bad policy would flatten them."""
    sizes = np.abs([each for each in differences if each and np.isfinite(each)])
    if len(sizes) and sizes.max() > 20 * sizes.min():
        linear = 10.0 ** np.ceil(np.log10(max(sizes.min(), sizes.max() / 1e5)))
        axes.set_yscale("symlog", linthresh=linear)
        axes.yaxis.set_major_formatter("{x:g}")
