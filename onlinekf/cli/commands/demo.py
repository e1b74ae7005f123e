"""`onlinekf demo`."""

import datetime as dt
import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from river import datasets

import onlinekf as okf

from ...io import plots as files
from ...service.readings import Reading
from ...service.sources import Rows
from ...stream import plots
from ...stream.flags import held
from ...stream.results import cells
from ...stream.time.stamps import Times, read_times
from ...wrappers.monitor.results import draw
from ..console import tell, usage, write
from .serve import run_service

_HORIZON, _LEVEL, _HOLE, _EVERY, _WEEK = 24, 0.9, 6, 53, 168
_LIVE_FROM, _LIVE_SECONDS = 0.68, 0.4


def _feed() -> tuple[Times, np.ndarray]:
    """Every hour, with NaN for those that were not recorded."""
    known = {row["Time"].astimezone(dt.UTC): flow for row, flow in datasets.WaterFlow()}
    first, hour = min(known), dt.timedelta(hours=1)
    hours = [first + step * hour for step in range((max(known) - first) // hour + 1)]
    return read_times(hours), np.array([[known.get(hour, np.nan)] for hour in hours])


def _readings(_: Any) -> Iterator[Reading]:
    """Most of the feed at once, and then a few hours each second. It starts again at its end."""
    times, flow = _feed()
    hours, start = itertools.cycle(flow[:, 0].tolist()), times.labels()[0]
    for hour, value in enumerate(hours):
        time.sleep(_LIVE_SECONDS if hour > _LIVE_FROM * len(flow) else 0)
        if value == value:
            yield Reading("pipeline", start + dt.timedelta(hours=hour), {"flow": value})


def replay(port: int) -> None:
    run_service(lambda _: Rows(_readings, tell), "127.0.0.1", port, None, None)


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def show(plot: str | None) -> None:
    if plot:
        with usage():
            files.check(plot)
    times, flow = _feed()
    count, last = len(flow), held(flow, np.full(1, np.nan))
    write(
        f"Real data: the water flow in a pipeline, in l/s, from river's WaterFlow. {count:,} hours, of which\n"
        f"{np.isnan(flow).sum()} were not recorded. Nothing below has any settings.\n"
    )

    tested = okf.backtest(okf.Auto(), flow, _HORIZON, t=times)
    write(f"\nForecasts of the next {_HORIZON} hours, from every hour in turn, with no look ahead\n")
    write(f"  RMSE {tested.ratio.mean():.2f} of the last value's. ")
    write(f"The {_LEVEL:.0%} intervals held {tested.coverage.mean():.0%} of the values.\n")
    model = okf.Auto()
    model.learn_many(flow[:-_HORIZON], t=times.take(slice(-_HORIZON)))
    dist, truth = model.forecast_dist(_HORIZON), flow[-_HORIZON:, 0]
    low, high = dist.interval(_LEVEL)
    write(f"  {'The last day, UTC':17}{'forecast':>9}{'interval':>17}{'last value':>12}{'true':>8}\n")
    for step in np.flatnonzero(~np.isnan(truth))[::6]:
        figures = f"{dist.mean[step, 0]:9.1f}{low[step, 0]:8.1f} to{high[step, 0]:6.1f}{last[-_HORIZON - 1, 0]:12.1f}"
        write(f"  {dist.times[step]:%Y-%m-%d %H:%M} {figures}{truth[step]:8.1f}\n")  # type: ignore[index]

    holes = (np.arange(count) % _EVERY >= _EVERY - _HOLE)[:, None] & ~np.isnan(flow)
    holed = np.where(holes, np.nan, flow)
    filled = okf.Auto().smooth(holed, t=times)
    kept = np.flatnonzero(~np.isnan(holed))
    line = np.interp(np.arange(count), kept, holed[kept, 0])[:, None]
    guesses = filled.filled, line, held(holed, np.full(1, np.nan))
    ours, straight, naive = (_rmse((guess - flow)[holes]) for guess in guesses)
    write(f"\nGaps filled: the real ones, and {holes.sum()} more hours that were hidden as a test\n")
    write(f"  RMSE {ours:.2f} there, against {straight:.2f} for a line and {naive:.2f} for the last value.\n")

    alarms = okf.Monitor().replay({"flow": flow[:, 0]}, t=times).alarms
    write("\nFaults caught, with no look ahead\n")
    for alarm in alarms:
        seen = "no value" if alarm.kind == "silent" else f"{alarm.value:.1f}"
        write(f"  {alarm.since:%Y-%m-%d %H:%M}  {alarm.kind:7}{seen:>9} where {alarm.expected:.1f} was expected\n")
    if plot:
        _draw(plot, times, flow, dist, cells(filled).results(_LEVEL), alarms)
        write(f"\nThe picture is in {plot}.\n")


def _draw(path: str, times: Times, flow: np.ndarray, dist: Any, filled: np.ndarray, alarms: list[Any]) -> None:
    ahead, gaps, faults = plots.new_axes(3, 2.2, shown=False, aligned=False)
    x = plots.axis([ahead], times.take(slice(-_WEEK, None)))
    ahead.plot(x, flow[-_WEEK:], ".-", color="black", linewidth=0.6, markersize=3, label="observed")
    low, high = dist.interval(_LEVEL)
    plots.band(ahead, x[-_HORIZON:], dist.mean[:, 0], low[:, 0], high[:, 0], _LEVEL, "forecast")
    last = held(flow, np.full(1, np.nan))[-_HORIZON - 1, 0]
    ahead.plot(x[-_HORIZON:], np.full(_HORIZON, last), "--", color="grey", linewidth=0.9, label="last value")
    ahead.set_ylabel("flow")
    plots.legend(ahead)
    middle = slice(len(flow) // 2, len(flow) // 2 + 2 * _WEEK)
    plots.feed(gaps, times.take(middle), ["flow"], filled[middle], _LEVEL, "estimate")
    draw(faults, times, ["flow"], flow, [(alarm.row, alarm) for alarm in alarms])
    for panel, title in (ahead, "Forecast"), (gaps, "Gaps filled"), (faults, "Faults caught"):
        panel.set_title(title, loc="left")
    ahead.figure.savefig(path)
