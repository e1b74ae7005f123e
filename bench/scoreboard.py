"""Forecasts on the real feeds of `../shared/score.py`: ours, and the peers' from the same origins."""

import numpy as np
import pandas as pd
from river import time_series
from scipy.stats import multivariate_normal
from statsforecast.models import MSTL, AutoETS

import onlinekf as okf
from tests.support import scoreboard

from .timing import show

# The peers are told each feed's seasons, in rows. Those of a trained model come from its last so many rows.
SEASONS = {
    "changping": (24,), "ETTh2": (24, 168), "vic_elec": (48, 336), "solar": (96,), "pedestrian": (24, 168),
    "river": (), "server": (288,), "pump": (), "stocks": (), "h15": (),
}  # fmt: skip
WINDOW, REFIT, LONGEST_ETS = 2016, 30, 48
THINNING = 5  # the peers are slow, so all are compared at every fifth origin
EVERY_FEW = {"trend_jump": 4, "low_pass_jump": 4}  # STL interpolates its smooth parts, as R does by default


def auto(frame, starts, horizon):
    model, found = okf.Auto(), []
    for first, stop in zip([0, *starts], starts):
        model.learn_many(frame.iloc[first:stop])
        found.append(model.forecast_dist(horizon).mean)
    return np.concatenate(found)


def seasonal_naive(y, starts, horizon, seasons):
    period = seasons[0] if seasons else 1
    return [np.resize(y[t - period : t], horizon) for t in starts]


def streaming(make):
    """river's models learn by gradient steps, so they get the values in units of the first quarter's spread."""

    def forecasts(y, starts, horizon, seasons):
        model, found, centre, spread = make(seasons), [], y[: starts[0]].mean(), y[: starts[0]].std() or 1.0
        for first, stop in zip([0, *starts], starts):
            for value in ((y[first:stop] - centre) / spread).tolist():
                model.learn_one(value)
            found.append(centre + spread * np.array(model.forecast(horizon)))
        return found

    return forecasts


def trained(make):
    """Fitted at every thirtieth origin, and run forward over the latest rows at each."""

    def forecasts(y, starts, horizon, seasons):
        found = []
        for i, t in enumerate(starts):
            past = y[max(0, t - WINDOW) : t]
            if i % REFIT == 0:
                model = make(seasons).fit(past)
            found.append(model.forward(past, horizon)["mean"])
        return found

    return forecasts


PEERS = {
    "seasonal naive": seasonal_naive,
    "SNARIMAX": streaming(lambda s: time_series.SNARIMAX(2, 0, 0, m=s[0] if s else 1, sp=2 * bool(s))),
    "HoltWinters": streaming(lambda s: time_series.HoltWinters(0.3, *(0.001, 0.1, s[0]) if s else ())),
    "MSTL": trained(lambda s: MSTL(list(s), stl_kwargs=EVERY_FEW) if s else AutoETS()),
    "AutoETS": trained(lambda s: AutoETS(s[0] if s and s[0] <= LONGEST_ETS else 1)),
}


def smooth_coverage(score):
    """How often 90% intervals from `filled_std` hold, in the scoreboard's holes."""
    found = {}
    for name, (read, horizon) in score.FEEDS.items():
        frame = read().iloc[: score.ROWS].astype(float)
        hidden = score.holes(frame.shape, horizon) & frame.notna().to_numpy()
        result = okf.Auto().smooth(frame.mask(hidden))
        inside = (result.filled - frame).abs() <= score.Z90 * result.filled_std
        found[name] = round(float(inside.to_numpy()[hidden].mean()), 3)
    return found


def joint_risk(returns):
    """The next row's `cov` against an exponentially weighted one, by log-likelihood and by a hedge's variance."""
    model, weighted, logliks, hedged = okf.Auto(), np.cov(returns[:50].T), [], []
    for t, row in enumerate(returns):
        if t > 250:
            covs = model.forecast_dist(1).cov[0], weighted
            logliks.append([multivariate_normal.logpdf(row, cov=cov) for cov in covs])
            hedged.append([(inverse := np.linalg.inv(cov)) @ row / inverse.diagonal() for cov in covs])
        model.learn_one(row)
        weighted = 0.97 * weighted + 0.03 * np.outer(row, row)
    ours, theirs = np.var(hedged, axis=0)  # of each stock, hedged by all the others
    return f"{-np.diff(np.mean(logliks, axis=0))[0]:+.2f} a row; {np.mean(ours / theirs):.2f} x"


def main():
    score = scoreboard("score")
    ours, ahead = score.board(okf.Auto), {}
    print(ours.round(3).to_string())
    show("smooth's 90% intervals hold", smooth_coverage(score))
    show("stocks: log-likelihood; a hedge's variance", joint_risk(score.table("stocks").dropna().to_numpy()))
    show("ahead, with no times", f"{score.board(okf.Auto, times=False).loc['all', 'ahead']:.3f}")
    show("ETTh2, 96 rows ahead, by the papers' protocol", f"{score.published(okf.Auto, score.table('ETTh2')):.3f}")
    for name, (read, horizon) in score.FEEDS.items():
        frame = read().iloc[: score.ROWS].astype(float)
        starts, held = score.origins(len(frame), horizon)[::THINNING], frame.ffill().bfill().to_numpy()
        truth = np.concatenate([frame.to_numpy()[t : t + horizon] for t in starts])
        last = np.repeat(frame.ffill().to_numpy()[starts - 1], horizon, axis=0)
        low, high = (np.repeat(end.accumulate(held)[starts - 1], horizon, axis=0) for end in (np.minimum, np.maximum))
        found = {"Auto": auto(frame, starts, horizon)}
        for peer, forecasts in PEERS.items():
            mean = np.column_stack([np.ravel(forecasts(y, starts, horizon, SEASONS[name])) for y in held.T.copy()])
            found[peer] = np.where((mean > 2 * low - high) & (mean < 2 * high - low), mean, last)  # or it has diverged
        ahead[name] = {model: round(score.rmse_over(mean, last, truth), 3) for model, mean in found.items()}
        show(name, ahead[name])
    show("all", pd.DataFrame(ahead).apply(score.geomean, axis=1).round(3).to_dict())
