import numpy as np
import pandas as pd
import pytest

import onlinekf as okf

from ..support import blank, close, panel


@pytest.mark.parametrize("make", [okf.VARMA, okf.Auto, lambda: okf.DynamicFactor(1)])
def test_it_is_a_loop_that_never_looks_ahead(make):
    Y, model, found = blank(panel(120, 2), 0.1), make(), []
    padded, last = np.r_[Y, np.full((4, 2), np.nan)], pd.DataFrame(Y).ffill().to_numpy()
    for t in range(120):
        if t >= 40:
            dist = model.forecast_dist(4)
            found.append([padded[t : t + 4], np.tile(last[t - 1], (4, 1)), dist.mean, *dist.interval(0.8)])
        model.learn_one(Y[t])
    truth, naive, mean, low, high = np.swapaxes(found, 0, 1)
    result = okf.backtest(fresh := make(), Y, horizon=4, level=0.8, start=40)
    close(result.rmse, np.sqrt(np.nanmean((mean - truth) ** 2, axis=0)))
    close(result.ratio, result.rmse / np.sqrt(np.nanmean((naive - truth) ** 2, axis=0)))
    close(result.coverage, ((low <= truth) & (truth <= high)).sum(axis=0) / result.count)
    outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    close(result.interval_score, np.nanmean(high - low + 10 * outside, axis=0))
    assert not fresh.names and len(result.to_frame()["ratio"]) == 8 and len(result.plot().lines) == 3
