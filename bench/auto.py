import datetime as dt
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from river import time_series
from statsforecast.models import MSTL

import onlinekf as okf

from .timing import best, compare, memory, race, show


def hourly(rows, channels, seed=0):
    """A daily and a weekly season of each channel's own, on a slow wander, in noise."""
    rng, hours = np.random.default_rng(seed), np.arange(rows)[:, None]
    phase, size = rng.uniform(0, 2 * np.pi, channels), rng.uniform(2, 10, channels)
    day = np.sin(hours * np.pi / 12 + phase) + 0.4 * np.sin(hours * np.pi / 6 + 2 * phase)
    seasons = size * day * np.where(hours // 24 % 7 > 4, 0.5, 1.0)
    return 50 + seasons + rng.normal(0, 0.1, (rows, channels)).cumsum(axis=0) + rng.normal(size=(rows, channels))


def dated(values):
    names = [f"s{j}" for j in range(values.shape[1])]
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=len(values), freq="h"), names)


def ticks(rows):
    model = okf.Auto()
    for row in rows:
        model.predict_one()
        model.learn_one(row)


def snarimax(rows):
    models = {name: time_series.SNARIMAX(2, 0, 0) for name in rows[0]}
    for row in rows:
        for name, model in models.items():
            model.forecast(1)
            model.learn_one(row[name])


def main():
    rows = {n: dated(hourly(5000, n)).to_dict("records") for n in (1, 10, 100)}
    for n, target in (10, 7), (1, 3):
        label = f"a tick, {n} channel(s): as many SNARIMAX"
        race(label, lambda: ticks(rows[n]), lambda: snarimax(rows[n]), 5000, f"target {target}")
    ten, hundred = best(lambda: ticks(rows[10]), lambda: ticks(rows[100]), span=30)
    show("100 channels against ten", f"{hundred / ten:.1f} x the time  target 15")

    year, model = dated(hourly(8760 + 8000, 1)), okf.Auto()
    model.learn_many(year[:8760])
    later = iter(zip(year.index[8760:].to_pydatetime(), year[8760:].to_dict("records")))

    def ours():
        for _ in range(2000):
            t, row = next(later)
            model.learn_one(row, t=t)
            model.forecast(24)

    mine, refit = best(ours, lambda: MSTL([24, 168]).forecast(year["s0"].to_numpy()[:8760], 24), rounds=3)
    compare("a dated row and a 24-row forecast: refitting MSTL on a year", mine / 2000, refit, "target 20,000")

    def learnt(weeks):
        model, values = okf.Auto(), hourly(1680, 10)
        for k in range(weeks // 10):
            model.learn_many(dated(values).shift(k, dt.timedelta(weeks=10)))
        return model

    young, old = learnt(10), learnt(1000)
    with tempfile.TemporaryDirectory() as folder:
        for name, model in ("10", young), ("1,000", old):
            okf.save(model, path := Path(folder, "model.okf"))
            show(f"ten channels saved after {name} weeks", f"{path.stat().st_size / 1000:.0f} kB")
    show("bytes held after 10 and 1,000 weeks", [memory(lambda: learnt(weeks))[0] for weeks in (10, 1000)])
    values = dated(hourly(1680, 10, 1)).reset_index(drop=True)
    early, late = best(lambda: young.learn_many(values), lambda: old.learn_many(values))
    show("a row after 1,000 weeks against one after ten", f"{late / early:.2f} x the time")
