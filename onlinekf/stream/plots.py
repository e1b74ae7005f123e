"""Pictures of results: a panel for each channel, on real dates."""

import importlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.pointers import Array
from .tables import as_table
from .time.stamps import Times, as_dates, tzinfo

MOST_CHANNELS = 12
BLUE, RED = "#2563a8", "#d1495b"
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: Any) -> str:
    """With control characters escaped, so that a terminal shows them and does not obey them."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def label(name: Any, most: int = 40) -> str:
    return printable(name)[:most].replace("$", r"\$")


def new_axes(count: int, height: float = 1.9, shown: bool = True, aligned: bool = True) -> Any:
    """A column of panels. If `shown`, pyplot knows of the figure, so a notebook displays it."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError('plots need matplotlib, which is in the "plot" extra: pip install "onlinekf[plot]"') from None
    options: dict[str, Any] = {"figsize": (10, 1.2 + height * count), "layout": "constrained"}
    if shown:
        from matplotlib import pyplot
    figure = pyplot.figure(**options) if shown else Figure(**options)
    axes = figure.subplots(count, 1, sharex=aligned, squeeze=False)[:, 0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def panels(ax: Any, names: Sequence[Any]) -> tuple[Any, list[Any]]:
    """What to return, and each drawn channel's panel. One given panel takes all channels."""
    if ax is None:
        axes = new_axes(max(1, min(len(names), MOST_CHANNELS)))
        if len(names) > MOST_CHANNELS:
            axes[0].set_title(f"The first {MOST_CHANNELS} of {len(names)} channels", loc="right", fontsize="small")
        ax = axes[0] if len(axes) == 1 else axes
    found = list(np.ravel(ax))
    if 1 < len(found) < min(len(names), MOST_CHANNELS):
        raise ValueError(f"ax must be one panel, or one for each of the {len(names)} channels")
    for panel, name in zip(found, names, strict=False):
        panel.set_ylabel(label(name if len(found) > 1 else ", ".join(map(str, names))))
    return ax, found * len(names) if len(found) == 1 else found


def _in_periods(times: Times, freq: Any) -> Array:
    pandas = importlib.import_module("pandas")
    return np.asarray(pandas.DatetimeIndex(as_dates(times.local)).to_period(freq).asi8)


def axis(axes: Sequence[Any], times: Any) -> Array:
    """The rows' positions. Dates are placed by UTC and labelled by the local clock, as matplotlib does it."""
    if not isinstance(times, Times) or times.dress.style == "number":
        return times.utc if isinstance(times, Times) else np.asarray(times)
    if times.dress.style == "duration":
        return times.utc / 1e6
    from matplotlib import dates

    if freq := getattr(axes[0], "freq", None):  # pandas has drawn here, and counts in its own periods
        return _in_periods(times, freq)
    zone = None if times.dress.zone is None else tzinfo(times.dress.zone)
    for panel in axes:
        panel.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone))
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    return as_dates(times.utc)


def legend(panel: Any) -> None:
    handles = {text: handle for handle, text in zip(*panel.get_legend_handles_labels(), strict=True)}
    options = {
        "loc": "lower right",
        "bbox_to_anchor": (1, 1),
        "frameon": False,
        "fontsize": "small",
        "borderaxespad": 0,
    }
    panel.legend(handles.values(), handles, ncols=len(handles), **options)


def band(panel: Any, x: Array, mean: Array, low: Array, high: Array, level: float, name: str) -> None:
    low, high = (np.where(np.isfinite(end), end, np.nan) for end in (low, high))
    panel.fill_between(x, low, high, color=BLUE, alpha=0.18, linewidth=0, label=f"{level * 100:g}% band")
    panel.plot(x, mean, "o" if len(x) == 1 else "-", color=BLUE, linewidth=0.9, label=name)
    if getattr(panel, "freq", None) and len(x):  # pandas has fixed the limits
        panel.set_xlim(right=max(panel.get_xlim()[1], x[-1]))


def feed(ax: Any, times: Any, names: Sequence[Any], table: Array, level: float, line: str = "one-step forecast") -> Any:
    """Values, estimated gaps and bands, from a table of `Cells.results`."""
    ax, axes = panels(ax, names)
    x, size = axis(axes, times), 3 if len(table) <= 600 else 1.5
    for panel, (seen, now, predicted, low, high) in zip(axes, table.transpose(1, 2, 0), strict=False):
        band(panel, x, predicted, low, high, level, line)
        style = ".-" if np.isnan(predicted + seen).all() else "."  # a history has no forecast to follow
        panel.plot(x, seen, style, color="black", markersize=size, linewidth=0.6, label="observed")
        if not np.isnan(table[:, :, 1][np.isnan(table[:, :, 0])]).all():
            panel.plot(x, np.where(np.isnan(seen), now, np.nan), "o", color=RED, markersize=size, label="estimated gap")
        alone = axes.count(panel) == 1 and np.isfinite(now).any()
        if alone and style == "." and (reach := 0.6 * (np.nanmax(now) - np.nanmin(now))):  # early bands are vast
            bottom, top = panel.get_ylim()
            panel.set_ylim(max(bottom, np.nanmin(now) - reach), min(top, np.nanmax(now) + reach))
    legend(axes[0])
    return ax


def forecast(
    ax: Any, times: Times | None, names: Sequence[Any], mean: Array, low: Array, high: Array, level: float, history: Any
) -> Any:
    ax, axes = panels(ax, names)
    x = axis(axes, times or np.arange(1, len(mean) + 1))
    past = None if history is None else as_table(history, "channel", tuple(names))
    if past and times and not past.times:
        raise ValueError("history needs dates, as the forecast has them")
    for j, (panel, name) in enumerate(zip(axes, names, strict=False)):
        if past and (past.names is None or name in past.names):
            then = axis(axes, past.times if times else np.arange(1 - len(past.values), 1))
            order, values = np.argsort(then), past.values[:, past.names.index(name) if past.names else j]
            panel.plot(then[order], values[order], ".-", color="black", linewidth=0.7, markersize=2, label="observed")
        band(panel, x, mean[:, j], low[:, j], high[:, j], level, "forecast")
    legend(axes[0])
    return ax
