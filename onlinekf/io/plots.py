"""The command line's pictures."""

import datetime as dt
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..stream import plots
from ..stream.plots import BLUE, RED, label
from ..stream.time.stamps import DAY, Dress, Times, instants, to_datetime

MOST_CHANNELS = 6


def check(path: str) -> None:
    """Fail now if the picture could not be drawn later."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ValueError("--plot needs matplotlib: pip install matplotlib") from None
    if os.path.splitext(path)[1][1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot {path}: the name must end in .png, .svg, .pdf or the like")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"--plot {path}: there is no such folder")


def _timeline(times: Sequence[Any]) -> Any:
    """A table's times as something to draw against."""
    if times and all(isinstance(time, dt.date) for time in times):
        local = np.array([instants(to_datetime(time))[1] for time in times])
        return Times(local, local, Dress())
    return np.array(times if all(isinstance(time, int | float) for time in times) else range(len(times)))


def _panels(times: Sequence[Any], count: int, height: float = 1.9) -> tuple[Any, Any, Any]:
    """A figure, its axes, and the rows' positions on them."""
    axes = plots.new_axes(count, height, shown=False)
    x = plots.axis(axes, _timeline(times))
    return axes[0].figure, axes, x.astype(float) / DAY if x.dtype.kind == "M" else x


def feed(
    path: str, times: Sequence[Any], names: Sequence[Any], table: np.ndarray, level: float, title: str = "",
    line: str = "one-step forecast",
) -> None:  # fmt: skip
    """Observations, estimated gaps and bands, from a table of `Cells.results`."""
    shown = names[:MOST_CHANNELS]
    picture(path, times, len(shown), lambda axes, x: plots.feed(axes, x, shown, table, level, line), title)


def picture(path: str, times: Sequence[Any], count: int, draw: Callable[[Any, Any], Any], title: str) -> None:
    """`draw` gets so many panels, and the times."""
    draw(axes := plots.new_axes(count, shown=False), _timeline(times))
    axes[0].set_title(label(title, 80), loc="left")
    axes[0].figure.savefig(path)


def components(path: str, times: Sequence[Any], series: Sequence[tuple[Any, np.ndarray]]) -> None:
    """A panel for each named series; the last holds residuals."""
    figure, axes, x = _panels(times, len(series))
    for panel, (name, values) in zip(axes, series, strict=True):
        panel.vlines(x, 0, values, color=RED) if panel is axes[-1] else panel.plot(x, values, color=BLUE)
        panel.set_ylabel(label(name))
    figure.savefig(path)


def news(path: str, times: Sequence[Any], path_: np.ndarray, impacts: Mapping[Any, np.ndarray], title: str) -> None:
    """An estimate's path (estimate, low, high) over stacked bars of what moved it."""
    figure, (above, below), x = _panels(times, 2, 3.0)
    above.fill_between(x, path_[:, 1], path_[:, 2], step="post", color=BLUE, alpha=0.18, linewidth=0)
    above.plot(x, path_[:, 0], ".-", drawstyle="steps-post", color=BLUE)
    above.set_title(label(title, 120), loc="left")
    ranked = sorted(impacts, key=lambda name: -np.abs(impacts[name]).sum())
    bars = [(label(name), impacts[name]) for name in ranked[:9]]
    bars += [("all others", np.sum([impacts[name] for name in ranked[9:]], axis=0))] if ranked[9:] else []
    ends, width = np.zeros((2, len(x))), 0.8 * np.min(np.diff(x), initial=np.ptp(x) or 1.0)
    for name, values in bars:
        below.bar(x, values, width, np.where(values < 0, *ends), label=f" {name}")
        ends += np.minimum(values, 0), np.maximum(values, 0)
    below.axhline(0, color="black", linewidth=0.5)
    below.set_ylabel("news")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)
