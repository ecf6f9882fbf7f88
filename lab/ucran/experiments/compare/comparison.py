"""Running a study, and what comes of it: tables, notes and figures."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from ucran.experiments.compare import tables
from ucran.experiments.compare.runner import ResultsFolder, run_trials, workers
from ucran.experiments.compare.study import GridPoint, Study
from ucran.simulation import require_count
from ucran_model import InputError

if TYPE_CHECKING:  # pandas and Matplotlib need not delay the first run
    import pandas as pd
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("pdf", "svg", "png")


class Comparison:
    """What `ucran.compare` returns. A notebook shows it as the tables of `ucran compare`."""

    def __init__(self, study: Study, points: list[GridPoint]) -> None:
        self._study, self._points = study, points

    @cached_property
    def summary(self) -> "pd.DataFrame":
        """A row for each setting and policy, with the means over seeds.

        Each figure also has `_ci95`, half its 95% interval, and `_diff` and `_diff_ci95`, its
        difference from the first policy, taken seed by seed.
        """
        return _data_frame(tables.summary_records(self._points))

    @cached_property
    def runs(self) -> "pd.DataFrame":
        """A row for each setting, policy and seed, with the keys of `Run.summary`."""
        return _data_frame(tables.run_records(self._study, self._points))

    @property
    def notes(self) -> list[str]:
        """Reasons why a row may mislead: fallbacks, overspending, or a run that has not settled."""
        return list(tables.cautions(self._study, self._points))

    def plot(self) -> "Figure":
        """Mean and tail delay, the paired difference and the cost, by setting and policy."""
        from ucran.experiments.compare.plots import overview

        return overview(self._points)

    def plot_delay_cdf(self) -> "Figure":
        """The share of tasks that ended within each delay, for the first twelve settings."""
        from ucran.experiments.compare.plots import delay_cdfs

        return delay_cdfs(self._points)

    def plot_slots(self, setting: int = 0) -> "Figure":
        """Running delay and cost, and the cost queue, at the `setting` with that position."""
        case = self._study.cases[setting]
        from ucran.experiments.compare.plots import over_time

        return over_time([point for point in self._points if point.case is case])

    def save(self, folder: str | os.PathLike[str], figures: str | None = None) -> list[Path]:
        """Write summary.csv, runs.csv and report.html.

        Args:
            folder: Where to. It is made if need be.
            figures: "pdf", "svg" or "png", to write each figure as a file of that kind too.

        Returns:
            The files that were written.
        """
        from ucran.drawing import render
        from ucran.experiments.compare.plots import MAX_CASES_DRAWN
        from ucran.experiments.compare.report import report

        require_figure_format(figures)
        out, study, points = ResultsFolder(Path(folder)), self._study, self._points
        written = [
            out.write("summary.csv", tables.to_csv(tables.summary_records(points))),
            out.write("runs.csv", tables.to_csv(tables.run_records(study, points))),
        ]
        drawn = {
            "overview": ("Delay and cost", self.plot()),
            "delay-cdf": ("The distribution of delay", self.plot_delay_cdf()),
        }
        for index, case in enumerate(study.cases[:MAX_CASES_DRAWN]):
            title = "Over time" + f", at {case.label}" * bool(case.label)
            drawn[f"over-time-{index + 1}"] = title, self.plot_slots(index)
        written.append(out.write("report.html", report(study, points, dict(drawn.values()))))
        for name, (_, figure) in drawn.items():
            if figures:
                written.append(out.write(f"{name}.{figures}", render(figure, figures)))
        return written

    def __repr__(self) -> str:
        return "".join(table.text() for table in tables.tables(self._study, self._points))

    def _repr_html_(self) -> str:
        from ucran.experiments.compare.report import html_tables

        return html_tables(self._study, self._points)


def run_study(
    study: Study,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    *,
    fresh: bool,
    progress: bool = True,
) -> list[GridPoint]:
    jobs = None if jobs is None else require_count("jobs", jobs, least=1)
    study.check_policies()
    folder = ResultsFolder(out) if out else None
    with workers(jobs, scheduler) as executor:
        results = run_trials(study.trials(), folder, executor, fresh=fresh, progress=progress)
    return study.points(results)


def require_figure_format(kind: str | None) -> None:
    if kind is not None and kind not in FIGURE_FORMATS:
        raise InputError(f"figures cannot be {kind!r}; choose from {', '.join(FIGURE_FORMATS)}")


def _data_frame(records: list[dict[str, object]]) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame(records)
    empty = [name for name in table if name != "first_failure" and table[name].isna().all()]
    return table.astype(dict.fromkeys(empty, float))
