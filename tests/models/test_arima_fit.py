import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.sarimax import SARIMAX

import onlinekf as okf
from onlinekf.models.arima.fit import Problem
from onlinekf.models.arima.structure import Structure

from ..support import airline, arma, blank, close, example, g13bec, shared

EXAMPLE = example("g13bec")
DATA = EXAMPLE["y"], {"x": EXAMPLE["x"]}


@pytest.mark.parametrize("start", [EXAMPLE["start"], None])
@pytest.mark.parametrize("criterion", ["exact", "marginal"])
def test_the_published_examples(criterion, start):
    fit, published = g13bec().fit(*DATA, criterion, start), EXAMPLE[criterion]
    assert fit.converged and fit.df == 34
    assert fit.objective == pytest.approx(published["objective"], abs=5e-4)
    assert fit.rss == pytest.approx(published["rss"], abs=0.01)
    assert (np.abs(fit.box_jenkins() - published["params"]) / published["stderr"]).max() < 0.002
    np.testing.assert_allclose(list(fit.stderr.values()), published["stderr"], rtol=0.01)
    if criterion == "marginal":
        signs, series = np.array([1, -1, 1, 1, 1]), EXAMPLE["recomputed_at_marginal_params"]
        np.testing.assert_allclose(fit.corr * signs * signs[:, None], published["corr"], atol=0.01)
        for name, values in ("residuals", fit.residuals), ("component", fit.components["x"]), ("noise", fit.noise):
            np.testing.assert_allclose(values, series[name], atol=0.01)


def test_least_squares_and_zero_iterations():
    fit, expected = g13bec().fit(*DATA, "least-squares"), EXAMPLE["recomputed_least_squares"]
    assert fit.objective == fit.rss == pytest.approx(expected["rss"], abs=5e-4)
    close(fit.box_jenkins(), expected["params"], 1e-3)
    fit = g13bec().fit(*DATA, "marginal", EXAMPLE["start"], max_iter=0)
    close([fit.rss, fit.objective, fit.params["constant"]], list(EXAMPLE["marginal_at_start"].values()), 1e-7)
    close(fit.box_jenkins()[:4], EXAMPLE["start"][:4])


def test_series_g():
    fit = okf.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(airline())
    np.testing.assert_allclose([*fit.params.values(), fit.loglik], [-0.40183, -0.55693, 244.6965], atol=5e-5)
    peer = SARIMAX(airline(), order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), simple_differencing=True)
    peer = peer.filter([*fit.params.values(), fit.rss / fit.nobs])
    close([fit.aic, fit.bic], [peer.aic, peer.bic], 1e-7)
    test = acorr_ljungbox(peer.standardized_forecasts_error[0], [24], model_df=2)
    close(fit.ljung_box(24)[:2], test.to_numpy()[0], 1e-5)
    assert "sma1" in fit.summary() and "244.6965" in fit.summary()


@pytest.mark.compiled
def test_series_j():
    table = pd.read_csv(shared("transfer/seriesJ_gas_furnace.csv"))
    x, y = (table - table.mean()).to_numpy().T
    fit = okf.ARIMA((2, 0, 0), inputs={"gas": okf.Transfer(3, 2, 2, "estimate")}, constant=False).fit(y, x)
    error = np.abs(fit.box_jenkins()[:-1] - [1.5, -0.63, -0.53, 0.37, 0.51, 0.56, -0.011])
    assert (error < [0.05] + [0.015] * 6).all()


@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(16))
def test_random_seasonal_models_against_statsmodels(seed):
    rng = np.random.default_rng(seed)
    (p, q), (d, P, D, Q) = rng.integers(0, 3, 2), rng.integers(0, 2, 4)
    X, y = rng.standard_normal((160, 2)), arma(160, seed, rng.uniform(-0.45, 0.45, p), rng.uniform(-0.45, 0.45, q))
    y = y.cumsum() if d else y
    y = (y.reshape(-1, 4).cumsum(axis=0).ravel() if D else y) + X @ [1, -2]
    y[5:] = blank(y[5:], 0.1, seed)
    fit = okf.ARIMA((p, d, q), (P, D, Q, 4), constant=False).fit(y, X)
    peer = SARIMAX(y, X, order=(p, d, q), seasonal_order=(P, D, Q, 4), use_exact_diffuse=True)
    values = list(fit.params.values())
    ours = peer.loglike([*values[-2:], *values[:-2], fit.rss / fit.nobs])
    close(ours + (d + 4 * D) * np.log(2 * np.pi) / 2, fit.loglik, 1e-7)
    assert ours >= peer.fit(disp=False, maxiter=300).llf - 1e-3


def test_the_constant_is_the_mean_after_differencing():
    y = (arma(120, 1, [0.5]) + 2).cumsum().reshape(-1, 4).cumsum(axis=0).ravel()
    differenced = np.diff(y[4:] - y[:-4])
    for constant in True, 1.5:
        whole = okf.ARIMA((1, 1, 1), (0, 1, 0, 4), constant=constant).fit(y, criterion="marginal")
        part = okf.ARIMA((1, 0, 1), constant=constant).fit(differenced, criterion="marginal")
        close(whole.objective, part.objective)
        close(whole.box_jenkins(), part.box_jenkins(), 1e-4)
        close(whole.residuals[5:], part.residuals, 1e-3)


@pytest.mark.parametrize("d", [0, 1])
def test_units_and_origins(d):
    x = arma(100, 2)
    y = arma(100, 3, [0.5]) + 2 * x
    plain, moved = okf.ARIMA((1, d, 0)), okf.ARIMA((1, d, 0))
    a, b = plain.fit(y, x), moved.fit(1e3 * y + 1e9, 1e-6 * x + 1)
    close(b.params["ar1"], a.params["ar1"], 1e-6)
    close(b.stderr["x0"], 1e9 * a.stderr["x0"], 1e-5)
    close((moved.predict_one(1 + 1e-6) - 1e9) / 1e3, plain.predict_one(1.0), 1e-5)


def test_an_unfinished_fit_warns_and_restarts():
    steps = []
    with pytest.warns(okf.ConvergenceWarning):
        first = g13bec().fit(*DATA, start=EXAMPLE["start"], max_iter=2, callback=steps.append)
    assert not first.converged and [step.number for step in steps] == [1, 2]
    assert steps[1].objective == pytest.approx(first.objective) and steps[1].params == pytest.approx(first.params)
    for start in first, first.params, first.box_jenkins():
        assert g13bec().fit(*DATA, start=start, damping=1.0).objective == pytest.approx(1208.789, abs=5e-4)


X = np.arange(40.0) ** 0.5


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (okf.ARIMA((1, 1, 1), (0, 1, 1, 12)), {"y": X[:14]}, "too short"),
        (okf.ARIMA((2, 0, 0)), {"start": {"ar1": 0.7, "ar2": 0.5}}, "AR polynomial is not stationary"),
        (okf.ARIMA((0, 0, 1)), {"start": [1.5]}, "MA polynomial is not invertible"),
        (okf.ARIMA(), {"start": {"ma1": 0}}, "no parameter 'ma1'"),
        (okf.ARIMA(), {"start": [0, 0, 0]}, "2 values"),
        (okf.ARIMA(), {"X": {"a": X, "b": 2 * X + 1}}, "collinear: 'b'"),
        (okf.ARIMA((0, 2, 1)), {"X": {"t": 0.1 * np.arange(40)}}, "collinear: 't'"),
        (okf.ARIMA(), {"X": {"a": X[:-1]}}, "'a' has 39 rows"),
        (g13bec(), {}, "'x' has no values"),
        (okf.ARIMA(), {"criterion": "best"}, "criterion"),
    ],
)
def test_errors_name_the_cause_and_lose_nothing(model, arguments, message):
    model.learn_many(X[:20])
    before = model.params
    with pytest.raises(ValueError, match=message):
        model.fit(**{"y": EXAMPLE["y"]} | arguments)
    assert model.params == before


@pytest.mark.compiled
def test_period_365():
    y = np.tile(arma(365, 0), 3)[:800] + 0.1 * arma(800, 1, [0.5])
    model = okf.ARIMA((1, 0, 0), (0, 1, 1, 365))
    assert model.fit(y).params["ar1"] == pytest.approx(0.5, abs=0.1)
    assert np.abs(model.forecast_dist(30).mean[:, 0] - y[70:100]).max() < 0.7


def test_a_series_comes_back_as_series():
    y = pd.Series(arma(50), index=range(100, 150))
    assert okf.ARIMA().fit(y).residuals.index.equals(y.index)


@pytest.mark.parametrize(
    "order, seasonal, gaps", [((0, 1, 2), (0, 1, 1, 4), []), ((1, 0, 1), (1, 1, 0, 100), [150, 260])]
)
def test_schurs_algorithm_gives_the_filters_criterion(order, seasonal, gaps):
    y = arma(400, 0, [0.5]).cumsum() + 1e3
    y[gaps] = np.nan
    inputs = {"x": okf.Transfer()} if gaps else {}
    structure = Structure(order, seasonal, inputs, bool(gaps))
    problem = Problem(structure, y, np.cos(np.arange(400.0))[:, None][:, : len(inputs)].copy(), "exact")
    assert problem.toeplitz
    quick = problem.residuals(points := np.array([[0.3, -0.6, 0.8], [-0.9, 0.1, 0.2]]))
    problem.toeplitz = None
    close((quick**2).sum(axis=1), (problem.residuals(points) ** 2).sum(axis=1), 1e-7)
