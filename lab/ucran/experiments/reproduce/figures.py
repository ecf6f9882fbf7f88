"""Drawing the figures. Call these within `drawing.house_style`."""

from operator import attrgetter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ucran import drawing
from ucran.drawing import COLOURS, REFERENCE_LINE
from ucran.experiments.compare import plots
from ucran.experiments.compare.study import GridPoint
from ucran.experiments.reproduce.claims import CLAIMED_ROUNDS, CLAIMED_STEPS
from ucran.experiments.reproduce.experiments import RoundRecord
from ucran_controller.policies.paper.master import GIBBS_STEPS


def convergence(runs: list[list[RoundRecord]]) -> Figure:
    """Figure 2: one example of each algorithm, and below it all their runs."""
    figure, (gibbs, bounds, all_steps, all_rounds) = drawing.panels(2, 2)
    figure.suptitle("Figure 2: convergence of the printed algorithms")
    masters = sorted(
        (each for rounds in runs for each in rounds), key=attrgetter("steps_to_optimum")
    )
    typical = masters[len(masters) // 2]
    # An upper bound can be drawn only from the first feasible round on.
    longest = max(
        runs, key=lambda rounds: (sum(each.upper < np.inf for each in rounds), -len(rounds))
    )
    steps, values = zip(*typical.improvements, (GIBBS_STEPS, typical.sampled), strict=True)
    gibbs.step(steps, values, where="post", color=COLOURS[0], label="Gibbs sampling")
    gibbs.axhline(typical.least, label="exhaustive", **REFERENCE_LINE)
    gibbs.set(title="(a) Algorithm 1, its median run")
    numbers = range(1, len(longest) + 1)
    bounds.plot(numbers, [each.upper for each in longest], label="upper bound", **drawing.look(1))
    bounds.plot(numbers, [each.sampled for each in longest], label="lower bound", **drawing.look(0))
    bounds.set(title="(b) Algorithm 2, a long run", xlabel="round")
    for axes in (gibbs, bounds):
        axes.set_ylabel("objective, less its constants")
        axes.set_ymargin(0.25)  # room for the legend
        axes.set_ylim(bottom=0)
        axes.legend(loc="upper right", ncols=2, columnspacing=1, handlelength=1.5)

    needed = [each.steps_to_optimum for each in masters]
    _share_within(all_steps, needed, CLAIMED_STEPS, GIBBS_STEPS)
    all_steps.set(title=f"(c) All {len(needed):,} master problems")
    all_steps.set_ylabel("optimum reached")
    for axes in (gibbs, all_steps):
        axes.set(xlabel="step", xlim=(1, GIBBS_STEPS), xscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
    end = max(*map(len, runs), CLAIMED_ROUNDS) + 1
    _share_within(all_rounds, [len(rounds) for rounds in runs], CLAIMED_ROUNDS, end)
    all_rounds.set(title=f"(d) All {len(runs):,} slots", xlabel="round", ylabel="bounds have met")
    for axes in (bounds, all_rounds):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _share_within(axes: Axes, needed: list[float], claimed: int, end: int) -> None:
    counts = np.arange(1, end + 1)
    share = np.searchsorted(np.sort(needed), counts, side="right") / len(needed)
    axes.step(counts, share, where="post", color=COLOURS[0])
    axes.axvline(claimed, label=f"the paper's {claimed}", **REFERENCE_LINE)
    axes.set_ylim(0, 1.03)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="best")


def performance(
    title: str, slots: list[GridPoint], budget: list[GridPoint], size: list[GridPoint]
) -> Figure:
    """Figure 3 or 4. The paper draws total and uplink delay together; here each has a panel."""
    figure, grid = drawing.panels(3, 3)
    figure.suptitle(title)
    metrics = {"mean_delay_s": "Total delay", "mean_uplink_s": "Uplink delay", "mean_cost": "Cost"}
    for column, (metric, name) in enumerate(metrics.items()):
        over_time, by_budget, by_size = grid[column::3]
        letters = "abcdefghi"[column::3]
        plots.over_slots(over_time, slots, metric, intervals=False)
        plots.over_cases(by_budget, budget, metric, intervals=False)
        plots.over_cases(by_size, size, metric, intervals=False)
        over_time.set_title(f"({letters[0]}) {name} over time")
        by_budget.set(title=f"({letters[1]}) {name} by budget", xlabel="budget")
        by_size.set(title=f"({letters[2]}) {name} by cluster size", xlabel="largest cluster B")
    plots.add_legend(figure, slots)
    return figure


def tight_budget(points: list[GridPoint]) -> Figure:
    figure, (cost, queue) = drawing.panels(1, 2)
    figure.suptitle(f"One user under a budget of {points[0].case.scenario.control.budget:g}")
    plots.over_slots(cost, points, "mean_cost")
    plots.over_slots(queue, points, "queue")
    cost.set_title("(a) Cost")
    queue.set_title("(b) Queue")
    plots.add_legend(figure, points)
    return figure


def trade_off(points: list[GridPoint]) -> Figure:
    figure, row = drawing.panels(1, 3)
    slots = points[0].results[0].summary.slots
    figure.suptitle(f"Delay and cost by V: one user, {slots} slots")
    for axes, metric in zip(row, ("mean_delay_s", "mean_cost"), strict=False):
        plots.over_cases(axes, points, metric)
        axes.set_xlabel("V")
    cost = [point.estimate("mean_cost").mean for point in points]
    delay_s = [point.estimate("mean_delay_s").mean for point in points]
    frontier = row[2]
    frontier.plot(cost, delay_s, **drawing.look(0))
    frontier.axvline(points[0].case.scenario.control.budget, **REFERENCE_LINE)
    for point, place in zip(points, zip(cost, delay_s, strict=True), strict=True):
        text = f"V = {point.case.scenario.control.v:g}"
        frontier.annotate(text, place, xytext=(6, 2), textcoords="offset points", fontsize=8)
    for axes, title in zip(row, ("(a) Delay", "(b) Cost", "(c) Delay against cost"), strict=True):
        axes.set_title(title)
    frontier.margins(0.25, 0.1)
    frontier.set(xlabel=plots.AXIS_LABELS["mean_cost"], ylabel=plots.AXIS_LABELS["mean_delay_s"])
    plots.add_legend(figure, points)
    return figure
