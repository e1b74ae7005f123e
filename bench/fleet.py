import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import MSTL, AutoETS

import onlinekf as okf

from .auto import hourly
from .timing import best, compare, memory, show

ROWS, HORIZON = 6 * 168, 24
SAMPLE = 100  # the peers fit each series on its own, so they are timed on this many. All errors are of those


def fleet(keys):
    """A long frame, and what follows it, by key."""
    values, times = hourly(ROWS + HORIZON, keys).T, pd.date_range("2024-01-01", periods=ROWS, freq="h")
    columns = {"unique_id": np.repeat(np.arange(keys), ROWS), "ds": np.tile(times, keys), "y": values[:, :ROWS].ravel()}
    return pd.DataFrame(columns), values[:, ROWS:].ravel()


def ours(frame, threads=1):
    (bank := okf.Bank(okf.Auto(), threads=threads)).learn_many(frame)
    return bank.forecast_dist(HORIZON).to_frame()


def main():
    (small, _), (frame, truth) = fleet(100), fleet(1000)
    sample, truth = frame[: SAMPLE * ROWS], truth[: SAMPLE * HORIZON]
    one, two, tenth = best(lambda: ours(frame), lambda: ours(frame, 2), lambda: ours(small), rounds=3)

    def error(forecast):
        return f"RMSE {np.sqrt(np.mean((forecast.to_numpy()[: len(truth)] - truth) ** 2)):.3f}"

    show("1,000 series of six weeks of hours, a day ahead: ours", error(ours(frame)["y"]))
    for model in MSTL([24, 168]), AutoETS(24):
        peer, found = StatsForecast([model], "h", n_jobs=1), []
        peer.forecast(df=small[:ROWS], h=HORIZON, level=[90])
        (spent,) = best(lambda: found.append(peer.forecast(df=sample, h=HORIZON, level=[90])), rounds=0)
        compare(f"the same: {model}, {error(found[0][str(model)])}", one, spent * 1000 / SAMPLE, "target 50")
    compare("Auto on two threads against one", two, one, "target 1.7")
    banks = (lambda threads=threads: okf.Bank(okf.Monitor(), threads=threads).learn_many(frame) for threads in (2, 1))
    compare("Monitor on two threads against one", *best(*banks, rounds=3), "target 1.7")
    less, more = (memory(lambda: ours(rows))[1] for rows in (small, frame))
    show("ten times the keys", f"{one / tenth:.1f} x the time, {more / less:.1f} x the peak memory")
