import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.varmax import VARMAX

import onlinekf as okf

from ..support import PHI, SIGMA, THETA, against_last_value, blank, changping, close, h15, simulate

compiled = pytest.mark.compiled


def coverage(Y, result, start=500):
    z = (np.abs(Y - result.predicted) / result.predicted_std)[start:]
    return np.mean(z[~np.isnan(z)] < 1.6449)


@compiled
@pytest.mark.parametrize(("missing", "limit"), [(0, 1.1), (0.3, 1.5), (0.5, 1.75)])
def test_the_papers_process_against_batch_likelihood(missing, limit):
    online, batch, sigmas, covered = [], [], [], []
    for seed in range(12):
        Y, model = blank(simulate(5000, seed), missing, seed + 100), okf.VARMA()
        covered.append(coverage(Y, model.replay(Y)))
        online.append(model.ar[0] - PHI)
        sigmas.append(model.noise_cov)
        batch.append(okf.VARMA().fit(Y).ar[0] - PHI)
    assert np.linalg.norm(online) / np.linalg.norm(batch) <= limit
    np.testing.assert_allclose(np.mean(sigmas, axis=0), SIGMA, rtol=0.05)
    assert 0.88 <= np.mean(covered) <= 0.92


@compiled
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("theta", [THETA, -0.9 * np.eye(2)])
def test_varma11_is_near_the_true_filter(missing, theta):
    Y = blank(simulate(20_000, ma=[theta]), missing)
    result = okf.VARMA(1, 1).replay(Y)
    best = okf.KalmanFilter(okf.StateSpace.varma([PHI], [theta], SIGMA)).replay(Y)
    ours, true = (np.sqrt(np.nanmean((Y - r.predicted) ** 2, axis=0)) for r in (result, best))
    assert (ours / true).max() < 1.02
    assert 0.88 <= coverage(Y, result) <= 0.92


@compiled
@pytest.mark.parametrize(
    ("data", "missing", "limit"), [(changping, 0, 0.90), (changping, 0.2, 0.87), (h15, 0, 1.01), (h15, 0.2, 0.92)]
)
def test_real_feeds_beat_the_last_value(data, missing, limit):
    Y = blank(data(), missing)
    ratios = against_last_value(Y, okf.VARMA(p=2).replay(Y).predicted)
    assert ratios.mean() <= limit
    assert ratios.max() <= 1.05


@pytest.mark.parametrize(("p", "q"), [(1, 0), (2, 1), (0, 1), (0, 0)])
def test_frozen_it_is_the_filter_of_its_export(p, q):
    Y = blank(simulate(700, ma=[THETA]) + 50, 0.25)
    model = okf.VARMA(p, q)
    model.learn_many(Y[:400])
    model.freeze()
    kf = okf.KalmanFilter(model.state_space())
    ours, exact = model.replay(Y[400:]), kf.replay(Y[400:])
    for field in "predicted", "predicted_std", "filled":
        close(getattr(ours, field)[150:], getattr(exact, field)[150:], 1e-8)
    close(model.forecast_dist(5).mean, kf.forecast_dist(5).mean, 1e-8)
    close(model.forecast_dist(5).cov, kf.forecast_dist(5).cov, 1e-8)


def test_nowcast_uses_the_channels_that_arrived():
    model = okf.VARMA()
    model.learn_many(simulate(500))
    expected, cov = model.predict_one(), model.noise_cov
    model.learn_one(np.array([expected[0] + 2, np.nan]))
    close(model.nowcast()[1], expected[1] + 2 * cov[0, 1] / cov[0, 0])


def test_a_channel_never_observed_changes_nothing():
    Y = blank(simulate(300), 0.2)
    result = okf.VARMA(2, 1).replay(np.insert(Y, 1, np.nan, axis=1))
    close(result.predicted[:, [0, 2]], okf.VARMA(2, 1).replay(Y).predicted)
    assert np.isinf(result.predicted_std[:, 1]).all()


@compiled
def test_a_late_channel_is_learnt_and_disturbs_little():
    Y = simulate(6000) + [0, 1000]
    full = okf.VARMA().replay(Y).predicted
    late = np.where((np.arange(6000) < 5000)[:, None] & [False, True], np.nan, Y)
    result = okf.VARMA().replay(late)
    assert (np.std((Y - result.predicted)[5050:], axis=0) / np.std((Y - full)[5050:], axis=0)).max() < 1.06
    assert 0.86 < coverage(Y, result, 5050) < 0.94


@compiled
@pytest.mark.parametrize("forgetting", [1, 0.98])
@pytest.mark.parametrize("stuck", [slice(0, 1000), slice(300, 1300)])
def test_a_stuck_channel_causes_no_burst(forgetting, stuck):
    for seed in range(10):
        Y = simulate(1600, seed)
        Y[stuck, 1] = 0.5
        assert np.abs(okf.VARMA(2, forgetting=forgetting).replay(Y).predicted).max() < 1.5 * np.abs(Y).max()


def test_identical_channels():
    predicted = okf.VARMA(2, 1).replay(simulate(300)[:, [0, 0, 1]]).predicted
    assert np.isfinite(predicted).all()
    close(predicted[:, 0], predicted[:, 1], 1e-6)


@compiled
def test_forgetting_through_ten_thousand_zeros():
    model, Y = okf.VARMA(forgetting=0.9), simulate(200)
    predicted = model.replay(np.r_[Y, np.zeros((10_000, 2)), Y]).predicted
    assert np.isfinite(predicted).all()
    assert np.std((Y - predicted[-200:])[100:, 1]) < 1.3 * np.sqrt(5)


@compiled
@pytest.mark.parametrize("kind", ["stationary", "walk", "explosive"])
def test_a_long_outage(kind):
    Y = simulate(600)
    Y = {"stationary": Y, "walk": Y.cumsum(0), "explosive": Y + 1.02 ** np.arange(600)[:, None]}[kind]
    model = okf.VARMA(2)
    model.learn_many(Y[:300])
    far = np.array(model.forecast(5000))
    gap = model.replay(np.full((5000, 2), np.nan))
    close(far, gap.predicted)
    assert np.abs(far).max() < 30 * np.abs(Y[:300]).max()
    assert np.isfinite(gap.predicted_std).all() and (gap.predicted_std[-1] > gap.predicted_std[0]).all()
    if kind != "explosive":
        assert np.std((Y[300:] - model.replay(Y[300:]).predicted)[3:50]) < 3


@compiled
def test_one_channel_silent_for_long_stays_bounded():
    Y = simulate(6000) + 1.05 ** np.minimum(np.arange(6000), 100)[:, None] * [1, 0]
    Y[100:, 0] = np.nan
    result = okf.VARMA(2).replay(Y)
    assert np.abs(result.predicted).max() < 10 * np.nanmax(Y)
    assert np.std((Y - result.predicted)[500:, 1]) < 2.6


@compiled
def test_the_ma_part_stays_invertible():
    model = okf.VARMA(0, 1)
    for row in np.diff(np.random.default_rng(0).standard_normal((3000, 2)), 2, axis=0):
        model.learn_one(row)
        assert np.abs(np.linalg.eigvals(model.ma[0])).max() < 1


@compiled
def test_intervals_from_twenty_rows():
    covered = []
    for seed in range(1500):
        y, model = simulate(25, seed, [np.eye(1) * 0.6], cov=np.eye(1)), okf.VARMA()
        model.learn_many(y[:20])
        low, high = model.forecast_dist(5).interval(0.9)
        covered.append((low < y[20:]) & (y[20:] < high))
    assert (np.abs(np.mean(covered, axis=0) - 0.9) < 0.035).all()


def test_inputs_act_at_once_and_keep_their_last_value():
    rng = np.random.default_rng(0)
    x, model = rng.standard_normal(500), okf.VARMA()
    model.learn_many(3 * x + 0.1 * rng.standard_normal(500), {"x": x})
    assert model.exog["x"][0] == pytest.approx(3, abs=0.05)
    assert model.predict_one({"x": None}) == model.predict_one({"x": x[-1]})
    with pytest.raises(ValueError, match="'x'"):
        model.forecast(2, [{"x": 1}])


def test_standard_errors_are_those_of_least_squares():
    from statsmodels.tsa.api import VAR

    Y, model = simulate(1000), okf.VARMA()
    model.learn_many(Y)
    peer = VAR(Y).fit(1)
    np.testing.assert_allclose(model.stderr[0], peer.stderr[1:].T, rtol=0.02)
    close(model.intercept, peer.intercept, 0.01)


@compiled
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("p", "q", "inputs"), [(2, 0, 0), (1, 1, 0), (1, 0, 1)])
def test_fit_is_no_worse_than_statsmodels_and_streams_on(p, q, inputs):
    X = np.random.default_rng(5).standard_normal((300, 1)) if inputs else None
    Y = blank(simulate(300, ma=[THETA] * q) + 5 + (X if inputs else 0), 0.1)
    model = okf.VARMA(p, q).fit(Y, X)
    assert model.loglik > VARMAX(Y, X, order=(p, q)).fit(disp=False, maxiter=200).llf - (1e-6 if X is None else 1)
    if not inputs:
        kf = okf.KalmanFilter(model.state_space())
        close(kf.replay(Y).loglik, model.loglik)
        close(model.predict_one(), kf.predict_one(), 1e-6)
    ar, cov = model.ar, model.noise_cov
    model.learn_one(model.predict_one(np.zeros(inputs)) + 0.1, np.zeros(inputs))
    assert 0 < np.abs(model.ar - ar).max() < 0.01
    np.testing.assert_allclose(model.noise_cov, cov, rtol=0.02)


def test_a_failed_fit_loses_nothing():
    model = okf.VARMA()
    model.learn_many(pd.DataFrame(simulate(50), columns=["a", "b"]))
    before = model.predict_one()
    with pytest.raises(ValueError, match="'c' is too short"):
        model.fit({"c": [1.0, 2.0]})
    assert model.predict_one() == before


@pytest.mark.parametrize(("p", "q"), [(2, 0), (1, 2), (0, 1)])
def test_the_fits_gradient_is_the_likelihoods(p, q):
    from onlinekf.models.varma.fit import Varma

    rng = np.random.default_rng(0)
    Y, X = simulate(60), rng.standard_normal((60, 1))
    Y[:30] = blank(Y[:30], 0.4)
    model = Varma(0.2 * rng.standard_normal((2 + 2 * (p + q), 2)), np.array([[1.0, 0.3], [0, 2]]), p, 1)
    for name, gradient in zip(("coef", "noise"), model.gradient(Y, X)):
        step = 1e-6 * rng.standard_normal(gradient.shape)
        up, down = (model._replace(**{name: getattr(model, name) + s}).logliks(Y, X).sum() for s in (step, -step))
        assert (up - down) / 2 == pytest.approx(np.sum(gradient * step), rel=1e-6)
