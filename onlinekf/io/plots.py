"""The command line's pictures."""

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .output import printable
from .tables.times import as_datetime

MOST_CHANNELS = 6
_BLUE, _RED = "#2563a8", "#d1495b"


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


def _label(name: Any) -> str:
    return printable(name)[:40].replace("$", r"\$")


def _panels(times: Sequence[Any], count: int, height: float = 1.9) -> tuple[Any, Any, Any]:
    """A figure, its axes, and the rows' positions on them."""
    from matplotlib import dates
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 0.9 + height * count), layout="constrained")
    axes = figure.subplots(count, 1, sharex=True, squeeze=False)[:, 0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    if times and all(isinstance(time, dt.date) for time in times):
        axes[-1].xaxis.set_major_locator(locator := dates.AutoDateLocator())
        axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return figure, axes, np.array([dates.date2num(as_datetime(time)) for time in times])
    return figure, axes, np.array(times if all(isinstance(time, int | float) for time in times) else range(len(times)))


def feed(
    path: str, times: Sequence[Any], names: Sequence[Any], table: np.ndarray, level: float, title: str = ""
) -> None:
    """Observations, estimated gaps and bands, from a table of `output.results`."""
    figure, axes, x = _panels(times, min(len(names), MOST_CHANNELS))
    for panel, name, (seen, now, predicted, low, high) in zip(axes, names, table.transpose(1, 2, 0), strict=False):
        panel.fill_between(x, low, high, color=_BLUE, alpha=0.18, linewidth=0, label=f"{level:.0%} band")
        panel.plot(x, predicted, color=_BLUE, linewidth=0.9, label="one-step forecast")
        panel.plot(x, seen, ".", color="black", markersize=3, label="observed")
        panel.plot(x, np.where(np.isnan(seen), now, np.nan), "o", color=_RED, markersize=3, label="estimated gap")
        panel.set_ylabel(_label(name))
        if np.isfinite(now).any() and (reach := 0.6 * (np.nanmax(now) - np.nanmin(now))):  # early bands are vast
            bottom, top = panel.get_ylim()
            panel.set_ylim(max(bottom, np.nanmin(now) - reach), min(top, np.nanmax(now) + reach))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    axes[0].set_title(title, loc="left")
    figure.savefig(path)


def components(path: str, times: Sequence[Any], series: Sequence[tuple[Any, np.ndarray]]) -> None:
    """A panel for each named series; the last holds residuals."""
    figure, axes, x = _panels(times, len(series))
    for panel, (name, values) in zip(axes, series, strict=True):
        panel.vlines(x, 0, values, color=_RED) if panel is axes[-1] else panel.plot(x, values, color=_BLUE)
        panel.set_ylabel(_label(name))
    figure.savefig(path)


def news(path: str, times: Sequence[Any], path_: np.ndarray, impacts: Mapping[Any, np.ndarray], title: str) -> None:
    """An estimate's path (estimate, low, high) over stacked bars of what moved it."""
    figure, (above, below), x = _panels(times, 2, 3.0)
    above.fill_between(x, path_[:, 1], path_[:, 2], step="post", color=_BLUE, alpha=0.18, linewidth=0)
    above.plot(x, path_[:, 0], ".-", drawstyle="steps-post", color=_BLUE)
    above.set_title(printable(title).replace("$", r"\$"), loc="left")
    ranked = sorted(impacts, key=lambda name: -np.abs(impacts[name]).sum())
    bars = [(_label(name), impacts[name]) for name in ranked[:9]]
    bars += [("all others", np.sum([impacts[name] for name in ranked[9:]], axis=0))] if ranked[9:] else []
    ends, width = np.zeros((2, len(x))), 0.8 * np.min(np.diff(x), initial=np.ptp(x) or 1.0)
    for name, values in bars:
        below.bar(x, values, width, np.where(values < 0, *ends), label=f" {name}")
        ends += np.minimum(values, 0), np.maximum(values, 0)
    below.axhline(0, color="black", linewidth=0.5)
    below.set_ylabel("news")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)
