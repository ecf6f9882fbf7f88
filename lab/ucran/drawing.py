"""The look of every figure, and the panels that runs and comparisons share."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from ucran.terminal import printable
from ucran_model.arrays import Floats

# Okabe and Ito's colours, which stay apart for colour-blind readers. Markers differ as well.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osx^vDP*"
_DASHES = ("-", "--", ":", "-.")
REFERENCE_LINE: dict[str, Any] = {"color": "#777777", "linewidth": 1, "linestyle": (0, (6, 3))}
_LOG_ABOVE_RATIO = 10  # of the highest point to the lowest


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw and render within this, whatever the user's matplotlibrc says."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has more fonts
        matplotlib.rcdefaults()
        matplotlib.rc("text", parse_math=False)  # a $ in a name is a dollar sign
        matplotlib.rc("svg", fonttype="none", hashsalt="ucran")
        matplotlib.rc("pdf", fonttype=42)  # publishers refuse Type 3 fonts
        matplotlib.rc("font", size=9)
        matplotlib.rc("axes", grid=True, axisbelow=True, titlelocation="left", titlesize=10)
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("grid", color="#e8e8e8")
        matplotlib.rc("lines", linewidth=1.4, markersize=5, markerfacecolor="none")
        matplotlib.rc("legend", frameon=False)
        yield


class _StyledFigure(Figure):
    """Keeps its look when it is saved later, and shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with house_style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def panels(rows: int, columns: int, width: float = 3.7) -> tuple[Figure, list[Axes]]:
    figure = _StyledFigure(figsize=(width * columns, 2.9 * rows + 0.5), layout="constrained")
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


def delay_cdf(axes: Axes, delays_s: Floats, counts: Floats, index: int, name: str) -> None:
    """The share of tasks within each delay. The axis ends a little past every 99th percentile."""
    order, style = np.argsort(delays_s), look(index) | {"marker": None}
    delays_s, share = delays_s[order], counts[order].cumsum() / max(counts.sum(), 1)
    delays_s, share = delays_s[delays_s > 0], share[delays_s > 0]
    axes.step(delays_s, share, where="post", label=printable(name), **style)
    axes.set(xlabel="delay (s)", ylabel="tasks that have ended", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    curves = [np.asarray(line.get_xydata()) for line in axes.lines]
    if ends := [xy[xy[:, 1].searchsorted([0.001, 0.99]), 0] for xy in curves if len(xy)]:
        axes.set(xscale="log", xlim=(np.min(ends) / 1.2, np.max(ends) * 1.5))
        _label_log_axis(axes.xaxis, np.max(ends) / np.min(ends))


def scale_to_lines(axes: Axes, *, may_be_log: bool) -> None:
    """Scale so that neither the wide intervals of few seeds nor one bad policy flatten a line."""
    values = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in axes.lines])
    if not len(values := values[np.isfinite(values) & (values > 0)]):
        axes.set_ylim(0, 1)
    elif may_be_log and (ratio := values.max() / values.min()) > _LOG_ABOVE_RATIO:
        axes.set(yscale="log", ylim=(values.min() / 1.5, values.max() * 1.5))
        _label_log_axis(axes.yaxis, ratio)
    else:
        axes.set_ylim(0, min(axes.get_ylim()[1] * 1.05, 1.6 * values.max()))


def _label_log_axis(axis: Any, ratio: float) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio < 50 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
