import pickle

import numpy as np
import pandas as pd
import pytest

import onlinekf as okf
from onlinekf.models.factor.fit import fit_panel

from .. import macro
from ..support import arma, blank, close, panel

compiled = pytest.mark.compiled
SLOW = {0: ("growth", 3), 1: ("sum", 4), 2: ("last", 2)}
pytestmark = pytest.mark.filterwarnings("ignore::onlinekf.ConvergenceWarning")


def mixed(rows, n=9, missing=0.3):
    Y = blank(panel(rows, n), missing)
    for j, (_, periods) in SLOW.items():
        Y[np.arange(rows) % periods > 0, j] = np.nan
    Y[:25, 4] = Y[50:70, 5] = np.nan
    return Y


@pytest.mark.parametrize(("factors", "p"), [(1, 1), (2, 2)])
def test_frozen_it_is_the_filter_of_its_export(factors, p):
    Y = mixed(100)
    model = okf.DynamicFactor(factors, p, SLOW).fit(Y[:60], max_iter=3)
    model.freeze()
    kf = okf.KalmanFilter(model.state_space())
    close(kf.replay(Y[:60]).loglik, model.loglik)
    ours, exact = model.replay(Y[60:]), kf.replay(Y[60:])
    for field in "predicted", "predicted_std", "filled", "loglik":
        close(getattr(ours, field), getattr(exact, field))
    close(model.forecast_dist(4).mean, kf.forecast_dist(4).mean)
    close(model.forecast_dist(4).cov, kf.forecast_dist(4).cov)


@compiled
def test_many_long_gaps_are_close_to_exact():
    Y = panel(400, 30)
    model = okf.DynamicFactor(2).fit(Y[:200])
    model.freeze()
    kf, later = okf.KalmanFilter(model.state_space()), blank(Y[200:], 0.9)
    kf.learn_many(Y[:200])
    ours, exact = model.replay(later), kf.replay(later)
    assert (np.abs(ours.predicted - exact.predicted) / exact.predicted_std).max() < 0.02


@compiled
def test_em_climbs():
    Y, model = mixed(300, missing=0), okf.DynamicFactor(2, 1, SLOW)
    names = tuple(range(9))
    logliks = fit_panel(model._panel, names, Y, model._panel.pack(names), 60, 0)
    assert np.diff(logliks).min() > -1e-3 and logliks[-1] > logliks[0] + 1


@compiled
@pytest.mark.filterwarnings("ignore")
def test_the_likelihood_is_near_statsmodels():
    table = pd.DataFrame(blank(panel(240, 8), 0.1), pd.period_range("2000-01", periods=240, freq="M"))
    table.iloc[np.arange(240) % 3 < 2, -2:] = np.nan
    table = ((table - table.mean()) / table.std()).rename(columns=str)
    ours = okf.DynamicFactor(2, aggregate=dict.fromkeys("67", ("growth", 3))).fit(table)
    assert ours.loglik > macro.peer_model(table, 2).fit(disp=False, maxiter=100).llf - 1


@compiled
def test_the_gdp_nowcast():
    assert macro.our_rmse(2, adapt=False) <= 2.23 >= macro.our_rmse(2, adapt=True)


@compiled
@pytest.mark.parametrize("history", [0, 100])
def test_it_learns_online_and_takes_new_series(history):
    Y = blank(panel(3000, 12), 0.1)
    best, model = okf.DynamicFactor(2).fit(Y), okf.DynamicFactor(2)
    if history:
        model.fit(dict(enumerate(Y[:history, :10].T)))
    result = model.replay(dict(enumerate(Y[history:].T)))
    errors = (Y[history:] - np.array([*result.predicted.values()]).T)[-1500:]
    least = (Y - okf.KalmanFilter(best.state_space()).replay(Y).predicted)[-1500:]
    assert (np.nanstd(errors, axis=0) / np.nanstd(least, axis=0)).max() < 1.03
    z = np.abs(errors / np.array([*result.predicted_std.values()]).T[-1500:])
    assert 0.88 < np.mean(z[~np.isnan(z)] < 1.6449) < 0.92


@compiled
def test_a_fit_through_awkward_series():
    Y = panel(200, 5)
    model = okf.DynamicFactor().fit(np.c_[Y, Y[:, 0], np.full(200, 7.0), np.full(200, np.nan)])
    ahead = model.forecast_dist(2)
    close(ahead.mean[:, 5], ahead.mean[:, 0], 1e-6)
    assert (ahead.mean[:, 6] == 7).all() and np.isinf(ahead.std[:, 7]).all()


@pytest.mark.parametrize(
    ("arguments", "rows", "message"),
    [
        ({"aggregate": {"gdp": ("growth", 3)}}, 50, "'gdp'"),
        ({"aggregate": {0: ("median", 3)}}, 50, "kind of aggregate"),
        ({"factors": 4}, 50, "4 factors"),
        ({}, 3, "too short"),
    ],
)
def test_errors(arguments, rows, message):
    with pytest.raises(ValueError, match=message):
        okf.DynamicFactor(**arguments).fit(panel(rows, 3))


def test_loadings_times_factors_follow_the_common_part():
    rng = np.random.default_rng(0)
    common = rng.standard_normal((60, 1)) * [1, 2, -3, 4]
    model = okf.DynamicFactor().fit(common + 0.01 * rng.standard_normal(common.shape), 5, 1.0)
    close(model.loadings @ model.state, common[-1] - common.mean(axis=0), 0.05)


def ragged_panel(factors, seed):
    """With late starts, ragged ends, scattered gaps and one quarterly series."""
    rng = np.random.default_rng(seed)
    common = np.column_stack([arma(200, seed * 10 + k, [rng.uniform(0.3, 0.8)]) for k in range(factors)])
    own = np.column_stack([arma(200, 1000 + seed * 20 + j, [rng.uniform(0, 0.5)]) for j in range(16)])
    Y = common @ rng.standard_normal((factors, 16)) + own
    Y[:, 0] = np.where(np.arange(200) % 3 == 2, np.convolve(Y[:, 0], np.ones(3))[:200], np.nan)
    Y[:, 1:] = blank(Y[:, 1:], 0.05, seed)
    Y[:60, 1:4] = Y[-2:, 8:] = np.nan
    return Y


@pytest.mark.compiled
def test_auto_finds_the_number_of_factors():
    truths = [1, 2, 3, 4] * 5
    models = [
        okf.DynamicFactor("auto", aggregate={0: ("sum", 3)}).fit(ragged_panel(r, s)) for s, r in enumerate(truths)
    ]
    assert sum(model.loadings.shape[1] == r for model, r in zip(models, truths)) >= 18
    twin = pickle.loads(pickle.dumps(models[2]))
    assert twin.factors == "auto" and twin.forecast(2)[1].tolist() == models[2].forecast(2)[1].tolist()


@pytest.mark.compiled
def test_auto_nowcasts_gdp_nearly_as_well_as_one_factor():
    assert macro.our_rmse("auto", False) < 1.1 * macro.our_rmse(1, False)
