import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import onlinekf as okf

from ..support import airline, arma, blank, close, example, g13bec

compiled = pytest.mark.compiled


@compiled
def test_frozen_streaming_is_the_batch_filter():
    X = arma(120, 1)[:, None]
    y = blank(arma(120, 2, [0.5], [0.3]).cumsum() + 2 * X[:, 0], 0.15)
    model = okf.ARIMA((1, 1, 1), (1, 1, 1, 4))
    fit = model.fit(y[:60], X[:60])
    model.freeze()
    ours, values = model.replay(y[60:110], X[60:110]), list(fit.params.values())
    peer = SARIMAX(y[:110], X[:110], order=(1, 1, 1), seasonal_order=(1, 1, 1, 4), use_exact_diffuse=True)
    peer = peer.filter([values[-1], *values[:-1], fit.noise_variance])
    close(ours.predicted, peer.forecasts[0, 60:], 1e-7)
    close(ours.predicted_std**2, peer.forecasts_error_cov[0, 0, 60:], 1e-7)
    ahead, expected = model.forecast_dist(10, X[110:]), peer.get_forecast(10, exog=X[110:])
    close(ahead.mean[:, 0], expected.predicted_mean, 1e-7)
    close(ahead.std[:, 0], expected.se_mean, 1e-7)


def test_the_stream_stands_where_the_transfer_fit_ended():
    data, model = example("g13bec"), g13bec()
    fit = model.fit(data["y"], data["x"])
    phi, Theta, omega, delta, c = fit.box_jenkins()
    assert model.params == pytest.approx(fit.params)
    effect = delta * fit.components["x"][-1] + omega * data["x"][-1]
    close(model.predict_one(), effect + c + phi * (fit.noise[-1] - c) - Theta * fit.residuals[-4])
    with pytest.raises(ValueError, match="1 value.* of input 'x'"):
        model.forecast(2)


def test_adaptive_streaming_is_near_refitting():
    y, model = airline(), okf.ARIMA((0, 1, 1), (0, 1, 1, 12))
    fit = model.fit(y[:72])
    assert np.sqrt(np.mean((y[72:] - model.replay(y[72:]).predicted) ** 2)) < 1.03 * 0.0306
    assert model.params != pytest.approx(fit.params, abs=0.01)


def two_inputs(seed):
    X = np.c_[arma(20_000, seed + 10, [0.7]) + seed, arma(20_000, seed + 20)]
    y = lfilter([0, 2, 1], [1, -0.6], X[:, 0]) + lfilter([0, 0, 0, -1.5], [1, -1.1, 0.3], X[:, 1])
    y += 10 + arma(20_000, seed, [0.6], [0.3])
    model = okf.ARIMA((1, 0, 1), inputs={"a": okf.Transfer(1, 1, 1), "b": okf.Transfer(3, 0, 2)})
    return model, model.clone().fit(y, X), y, model.replay(y, X)


def one_input(seed, mean, gain, decay, d):
    x, noise = arma(20_000, seed + 10, [0.7]) + mean, arma(20_000, seed, [0.6], [0.3])
    y = 10 + gain * lfilter([0, 2, 1], [1, -decay], x) + (noise.cumsum() if d else noise)
    model = okf.ARIMA((1, d, 1), inputs={"x": okf.Transfer(1, 1, 1)})
    return model, model.clone().fit(y, x, start={"x.delta1": decay}), y, model.replay(y, x)


def distance(model, fit):
    """How far the streamed parameters are from the batch fit's, at worst, in its standard errors."""
    return max(abs(model.params[name] - fit.params[name]) / fit.stderr[name] for name in fit.params)


@compiled
@pytest.mark.parametrize("seed", range(6))
def test_a_cold_start_ends_near_the_batch_fit(seed):
    model, fit, y, result = two_inputs(seed)
    assert distance(model, fit) < 4
    assert model.stderr == pytest.approx(fit.stderr, rel=0.15)
    assert 0.88 < np.mean(np.abs(y - result.predicted) < 1.6449 * result.predicted_std) < 0.92


@compiled
@pytest.mark.parametrize("case", [(50, 1, 0.6, 0), (50, 1, 0.6, 1), (0, 30, 0.6, 0), (0, 1, 0.95, 0)])
def test_a_cold_start_with_a_large_mean_a_strong_effect_or_a_slow_one(case):
    distances = []
    for seed in range(7):
        model, fit, y, result = one_input(seed, *case)
        distances.append(distance(model, fit))
        assert np.std((y - result.predicted)[10_000:]) < 1.01 * np.std(fit.residuals[10_000:])
    assert np.median(distances) < 2


@compiled
@pytest.mark.parametrize("start", ["zero", "estimate"])
def test_the_stream_keeps_the_estimates_and_errors_of_a_fit_to_an_uncentred_input(start):
    x = arma(400, 1, [0.7]) + 50
    y = 10 + lfilter([0, 2, 1], [1, -0.6], x) + arma(400, 2, [0.5])
    model = okf.ARIMA(inputs={"x": okf.Transfer(1, 1, 1, start)})
    fit = model.fit(y, x)
    assert model.params == pytest.approx(fit.params, rel=1e-9)
    assert model.stderr == pytest.approx(fit.stderr, rel=0.02)


def fixed(shape, **start):
    """A frozen model with these parameters and no noise, at rest."""
    model = okf.ARIMA((0, 0, 0), inputs={"x": shape}, constant=False)
    model.fit(np.zeros(20), np.zeros(20), start=start, max_iter=0)
    model.freeze()
    return model


def test_gain_delay_and_decay():
    model = fixed(okf.Transfer(3, 0, 1), **{"x.omega0": 2, "x.delta1": 0.5})
    close(model.forecast(6, [{"x": 1}] + [{"x": 0}] * 5), [0, 0, 0, 2, 1, 0.5])


def test_a_missing_input_keeps_its_last_value_and_its_lag():
    model = fixed(okf.Transfer(2), **{"x.omega0": 1})
    close(model.replay([np.nan] * 6, [1, None, 3, 4, 5, 6]).predicted, [0, 0, 1, 1, 3, 4])


def test_a_pulse_acts_at_once():
    x, model = arma(50), okf.ARIMA((0, 0, 0))
    model.learn_many(3 * x, x)
    close(model.forecast(8, np.eye(8)[5]), 3 * np.eye(8)[5])


@pytest.mark.parametrize("q", [0, 1])
def test_a_trend_and_a_pattern_continue_exactly(q):
    y = 0.5 * np.arange(48) + np.tile([3, -1, 0, 2], 12)
    for learn in ("learn_many", "fit")[: q + 1]:
        model = okf.ARIMA((0, 1, q), (0, 1, q, 4))
        getattr(model, learn)(y[:40])
        close(model.forecast(8), y[40:])


def test_a_frozen_coefficient():
    model = okf.ARIMA(constant=False)
    model.fit(arma(20), start={"ar1": 0.5}, max_iter=0)
    model.freeze()
    model.learn_one(10)
    close(model.predict_one(), 5)


@compiled
def test_intervals_from_twenty_rows():
    covered = []
    for seed in range(1000):
        y, model = arma(25, seed, [0.6]), okf.ARIMA()
        model.learn_many(y[:20])
        ahead = model.forecast_dist(5)
        low, high = ahead.interval(0.9)
        covered.append((low[:, 0] < y[20:]) & (y[20:] < high[:, 0]))
        close(model.replay(y[20:21]).predicted_std, ahead.std[0])
    assert (np.abs(np.mean(covered, axis=0) - 0.9) < 0.04).all()


@compiled
@pytest.mark.parametrize("order", [(2, 0, 1), (1, 1, 1)])
def test_zeros_an_outage_and_then_signal(order):
    y, model = arma(300, 0, [0.8]), okf.ARIMA(order, forgetting=0.9)
    predicted = model.replay(np.r_[y, np.zeros(10_000), y, np.full(5000, np.nan), y]).predicted
    assert np.abs(predicted).max() < 20
    assert np.std((y - predicted[10_300:10_600])[100:]) < 1.3 > np.std((y - predicted[-300:])[5:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seasonal": (1, 0, 0, 0)}, "period"),
        ({"order": (1, 0)}, r"\(p, d, q\)"),
        ({"order": (1, -1, 0)}, "order's d"),
        ({"inputs": ["x"]}, "Transfer"),
        ({"constant": "yes"}, "constant"),
        ({"seasonal": (1, 1, 1, 90_000)}, "too large"),
    ],
)
def test_impossible_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        okf.ARIMA(**arguments)
