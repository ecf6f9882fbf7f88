"""The picture of a world that `ucran check --plot` draws. A wrong world shows at a glance."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle

from ucran import drawing
from ucran.cli.check import SampledSlot, WorldSample
from ucran.terminal import printable
from ucran_model.arrays import Floats

_NAMED_STATIONS = 20
_MOST_FIXES = 20_000
_TIME_UNITS = (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))


def draw(sample: WorldSample, kind: str) -> bytes:
    """An image of that `kind`, such as "png": the map, the coverage and the requests."""
    with drawing.house_style():
        figure, (places, coverage, requests) = drawing.panels(1, 3)
        figure.set_size_inches(13, 4.4)
        figure.suptitle(printable(sample.world.scenario.name), x=0.005, ha="left", weight="bold")
        _places(places, sample)
        _coverage(coverage, sample.slots)
        _requests(requests, sample)
        return drawing.render(figure, kind)


def _places(axes: Axes, sample: WorldSample) -> None:
    world, area_m = sample.world, sample.findings.area_m
    axes.set(title="Sites and users", xlabel="east (m)", ylabel="north (m)")
    axes.set_aspect("equal", adjustable="datalim")
    if area_m is not None:
        axes.add_patch(Rectangle(tuple(-area_m / 2), *area_m, fill=False, color="#999999", lw=0.8))
    if (recorded_m := sample.findings.recorded_xy_m) is not None:
        some_m = recorded_m[:: len(recorded_m) // _MOST_FIXES + 1]
        axes.plot(*some_m.T, ".", color="#c8c8c8", ms=2, zorder=0.9, label="recorded position")
    placed = [(slot.xy_m, slot.snr_db) for slot in sample.slots if slot.xy_m is not None]
    if placed:
        xy_m, snr_db = map(np.concatenate, zip(*placed, strict=True))
        heard = np.isfinite(snr_db)
        if heard.any():
            scale = Normalize(*np.percentile(snr_db[heard], [2, 98]))
            x_m, y_m = xy_m[heard].T
            dots = axes.scatter(x_m, y_m, c=snr_db[heard], s=7, lw=0, norm=scale, label="user")
            axes.figure.colorbar(dots, ax=axes, label="best SNR (dB)", shrink=0.8)
        if not heard.all():
            axes.plot(*xy_m[~heard].T, "x", color=drawing.COLOURS[1], ms=3, label="user, not heard")
    if world.station_xy_m is not None:
        axes.plot(*world.station_xy_m.T, "^", color="black", mfc="white", label="site")
        if len(world.station_ids) <= _NAMED_STATIONS:
            for name, xy in zip(world.station_ids, world.station_xy_m, strict=True):
                axes.annotate(printable(name[:12]), xy, (4, 3), textcoords="offset points", size=7)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, -0.27),
            ncols=4,
            columnspacing=1,
            handletextpad=0.1,
        )
    else:
        axes.text(0.5, 0.5, "the trace has no positions", ha="center", transform=axes.transAxes)


def _coverage(axes: Axes, slots: Sequence[SampledSlot]) -> None:
    snr_db = np.sort(np.concatenate([slot.snr_db for slot in slots]))
    heard = np.isfinite(snr_db)
    above = 100 * (1 - np.arange(len(snr_db)) / max(len(snr_db), 1))
    axes.step(snr_db[heard], above[heard], color=drawing.COLOURS[0])
    title = f"Coverage: {heard.mean():.0%} of tasks are heard" if len(heard) else "No tasks"
    axes.set(title=title, xlabel="SNR at the strongest site (dB)", ylim=(0, 103))
    axes.set(ylabel="tasks with at least that SNR (%)")


def _requests(axes: Axes, sample: WorldSample) -> None:
    time_s = sample.findings.request_times_s
    if time_s is None or time_s[-1] == time_s[0]:
        run_s = [slot.number * sample.world.scenario.control.slot_s for slot in sample.slots]
        axes.plot(
            run_s, [len(slot.snr_db) for slot in sample.slots], ".-", color=drawing.COLOURS[0]
        )
        axes.set(title="Requests", xlabel="time in the run (s)", ylabel="tasks in a slot")
    else:
        _histogram(axes, time_s - time_s[0])
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])


def _histogram(axes: Axes, time_s: Floats) -> None:
    unit, unit_s = next((each for each in _TIME_UNITS if time_s[-1] > 3 * each[1]), _TIME_UNITS[-1])
    counts, edges = np.histogram(time_s, int(np.clip(np.sqrt(len(time_s)), 5, 200)))
    axes.stairs(counts / np.diff(edges), edges / unit_s, fill=True, color=drawing.COLOURS[0])
    axes.set(title=f"{len(time_s):,} requests", xlabel=f"time in the trace ({unit})")
    axes.set(ylabel="requests a second")
