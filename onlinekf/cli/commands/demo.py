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

_HORIZON, _LEVEL = 24, 0.9
_HOLE, _EVERY = 6, 53  # hours that are hidden, out of so many
_SHOWN_MONTHS, _SHOWN_HOURS = 72, 336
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


def _score(tested: okf.Backtest) -> str:
    return (
        f"RMSE {tested.ratio.mean():.2f} of the last value's; {tested.coverage.mean():.0%} inside the {_LEVEL:.0%} band"
    )


def _forecast(panel: Any) -> None:
    """Of the series' last two years, from the years before."""
    months, counts = zip(*((row["month"], count) for row, count in datasets.AirlinePassengers()), strict=True)
    times, truth = read_times(months), np.array(counts, float)
    model = okf.Auto()
    model.learn_many(truth[:-_HORIZON], t=times.take(slice(-_HORIZON)))
    dist, score = model.forecast_dist(_HORIZON), _score(okf.backtest(okf.Auto(), truth, _HORIZON, t=times))
    mean, low, high = (part[:, 0] for part in (dist.mean, *dist.interval(_LEVEL)))
    write("Airline passengers, in thousands: the last two years, forecast from the ten before\n")
    write(f"  {'month':9}{'forecast':>9}{'interval':>14}{'true':>7}\n")
    for step in range(0, _HORIZON, 6):
        figures = f"{mean[step]:9.0f}{low[step]:7.0f} to{high[step]:4.0f}{truth[step - _HORIZON]:7.0f}"
        write(f"  {months[step - _HORIZON]:%Y-%m}  {figures}\n")
    write(f"  Backtest, from each month in turn: {score}.\n")
    if panel:
        x = plots.axis([panel], times.take(slice(-_SHOWN_MONTHS, None)))
        panel.plot(x, truth[-_SHOWN_MONTHS:], ".-", color="black", linewidth=0.6, markersize=3, label="observed")
        plots.band(panel, x[-_HORIZON:], mean, low, high, _LEVEL, "forecast")
        panel.set_ylabel("passengers")
        panel.set_title("Forecast", loc="left")
        panel.text(0.01, 0.92, f"Backtest: {score}", transform=panel.transAxes, size="small")
        plots.legend(panel)


def _fill(panel: Any, times: Times, flow: np.ndarray) -> None:
    hours = np.arange(len(flow))
    holes = (hours % _EVERY >= _EVERY - _HOLE)[:, None] & ~np.isnan(flow)
    holed = np.where(holes, np.nan, flow)
    filled, kept = okf.Auto().smooth(holed, t=times), np.flatnonzero(~np.isnan(holed))
    guesses = filled.filled, np.interp(hours, kept, holed[kept, 0])[:, None], held(holed, np.full(1, np.nan))
    ours, straight, naive = (_rmse((guess - flow)[holes]) for guess in guesses)
    write(f"  Gaps filled: the real ones, and {holes.sum()} more hours that were hidden as a test.\n")
    write(f"  RMSE {ours:.2f} there, against {straight:.2f} for a line and {naive:.2f} for the last value.\n")
    if panel:
        last = slice(-_SHOWN_HOURS, None)
        plots.feed(panel, times.take(last), ["flow"], cells(filled).results(_LEVEL)[last], _LEVEL, "estimate")
        panel.set_title("Gaps filled", loc="left")


def _watch(panel: Any, times: Times, flow: np.ndarray) -> None:
    alarms = okf.Monitor().replay({"flow": flow[:, 0]}, t=times).alarms
    write("  Faults caught, with no look ahead:\n")
    for alarm in alarms:
        seen = "no value" if alarm.kind == "silent" else f"{alarm.value:.1f}"
        write(f"    {alarm.since:%Y-%m-%d %H:%M}  {alarm.kind:7}{seen:>9} where {alarm.expected:.1f} was expected\n")
    if panel:
        draw(panel, times, ["flow"], flow, [(alarm.row, alarm) for alarm in alarms])
        panel.set_title("Faults caught", loc="left")


def show(plot: str | None) -> None:
    if plot:
        with usage():
            files.check(plot)
    panels: Any = plots.new_axes(3, 2.2, shown=False, aligned=False) if plot else [None] * 3
    write("Two real feeds that ship with river. Nothing below has any settings.\n\n")
    _forecast(panels[0])
    times, flow = _feed()
    write(
        f"\nWaterFlow, in l/s: {len(flow):,} hours in a pipeline, of which {np.isnan(flow).sum()} were not recorded\n"
    )
    write(f"  Backtest, a day ahead: {_score(okf.backtest(okf.Auto(), flow, _HORIZON, t=times))}.\n")
    _fill(panels[1], times, flow)
    _watch(panels[2], times, flow)
    if plot:
        panels[0].figure.savefig(plot)
        write(f"\nThe picture is in {plot}.\n")
