import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import onlinekf as okf

from .. import naive
from ..support import NIST, close, nist, nist_digits


def problem(rows=200, d=3, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, d))
    return X, 1 + X @ np.arange(1, d + 1) + noise * rng.standard_normal(rows)


def coefficients(model):
    return [model.intercept, *model.weights.values()]


@pytest.mark.parametrize("name", NIST)
def test_nist_digits(name):
    assert nist_digits(name) >= (10 if name in ("Longley", "Pontius", "Norris") else 6)


@pytest.mark.parametrize("name", ["Longley", "Pontius", "NoInt1"])
def test_nist_standard_errors(name):
    X, y, intercept, facts = nist(name)
    model = okf.RLS(fit_intercept=intercept)
    model.learn_many(X, y)
    found = [model.intercept_stderr] * intercept + list(model.stderr.values())
    np.testing.assert_allclose(found, np.array(facts["std_dev"], float), rtol=1e-8)
    assert math.sqrt(model.noise_variance) == pytest.approx(float(facts["residual_sd"]))


@pytest.mark.parametrize(("forgetting", "drift"), [(1, 0), (0.95, 0), (1, 0.01), (0.98, 0.1)])
def test_equals_the_covariance_recursion(forgetting, drift):
    X, y = problem()
    model = okf.RLS(forgetting, drift, prior_variance=10)
    result = model.replay(X, y)
    predictions, _, b = naive.rls(sm.add_constant(X), y, 10, forgetting, drift)
    close(result.predicted, predictions)
    close(coefficients(model), b)


def test_drift_without_a_prior_is_the_limit_of_a_wide_one():
    X, y = problem()
    close(okf.RLS(drift=0.01).replay(X, y).predicted[6:], naive.rls(sm.add_constant(X), y, 1e8, 1, 0.01)[0][6:], 1e-5)


def test_sample_weights_and_distribution_equal_statsmodels():
    X, y = problem()
    w = np.random.default_rng(1).random(len(y)) + 0.1
    model, single, peer = okf.RLS(), okf.RLS(), sm.WLS(y, sm.add_constant(X), w).fit()
    model.learn_many(X, y, w)
    for row in zip(X, y, w):
        single.learn_one(*row)
    close(coefficients(model), peer.params)
    close(coefficients(single), peer.params)
    close(list(model.stderr.values()), peer.bse[1:])
    dist, expected = model.predict_dist_one(np.ones(3)), peer.get_prediction(np.ones(4), weights=1)
    close([dist.mu, dist.sigma], [expected.predicted_mean[0], expected.se_obs[0]])


def test_features_of_very_different_scales():
    X, y = problem(d=2)
    model = okf.RLS()
    model.learn_many(X * [1e6, 1e-6], y)
    close(np.multiply(coefficients(model), [1, 1e6, 1e-6]), np.linalg.lstsq(sm.add_constant(X), y)[0])


def test_predictive_deviation_follows_the_noise():
    assert okf.RLS().replay(*problem(3000, noise=4)).predicted_std[-1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("quiet", [0.0, 3.7])
def test_forgetting_does_not_wind_up(quiet):
    X, y = problem(400, noise=0.01)
    model = okf.RLS(forgetting=0.9)
    model.learn_many(X, -y)
    still = model.replay(np.full((10_000, 3), quiet), np.zeros(10_000))
    live = model.replay(X[:100], y[:100])
    assert np.isfinite([*still.predicted, *still.predicted_std, *live.predicted, *live.predicted_std]).all()
    close(coefficients(model), [1, 1, 2, 3], 0.02)


@pytest.mark.parametrize("forgetting", [1, 0.95])
def test_collinear_features(forgetting):
    X, y = problem(3000, noise=0.1)
    onehot = np.eye(3)[np.arange(3000) % 3]
    result = okf.RLS(forgetting).replay(np.c_[X, 0.1 * X[:, 0] + 0.3 * X[:, 1], onehot], y)
    assert np.abs(result.predicted - y)[50:].max() < 0.6


def test_features_come_and_go():
    X, y = problem()
    X[:50, 0] = X[100:120, 2] = 0
    model = okf.RLS()
    for row, target in zip(X, y):
        model.learn_one({name: value for name, value in zip("abc", row) if value}, target)
    close([model.intercept, *map(model.weights.get, "abc")], np.linalg.lstsq(sm.add_constant(X), y)[0])
    assert model.predict_one({"a": 1, "b": None, "new": 5}) == model.predict_one({"a": 1})


def test_a_dict_of_targets_equals_one_model_each():
    X, y = problem()
    frame, targets = pd.DataFrame(X, columns=list("abc")), pd.DataFrame({"v": np.where(y > 3, np.nan, -y), "u": y})
    one, many = okf.RLS(), okf.RLS()
    for x, row in zip(frame.to_dict("records"), targets.to_dict("records")):
        one.learn_one(x, row)
    result = many.replay(frame, targets)
    for name in "uv":
        alone = okf.RLS()
        close(result.predicted[name], alone.replay(frame, targets[name]).predicted)
        assert one.weights[name] == many.weights[name] == alone.weights
        assert one.predict_dist_one({"a": 1})[name].sigma == alone.predict_dist_one({"a": 1}).sigma
        close(many.predict_many(frame)[name], alone.predict_many(frame))
    assert pickle.loads(pickle.dumps(one)).predict_one({"a": 1}) == one.predict_one({"a": 1})
    with pytest.raises(ValueError, match="targets"):
        one.learn_one({"a": 1}, 2.0)


def test_frames_come_back_in_kind():
    X, y = problem()
    model, frame = okf.RLS(), pl.DataFrame(X, schema=list("abc"))
    assert isinstance(model.replay(frame, pl.Series(y)).predicted, pl.Series)
    close(model.predict_many(frame).to_numpy(), sm.OLS(y, sm.add_constant(X)).fit().predict())


@pytest.mark.parametrize(
    ("x", "y", "w", "cause"),
    [
        ({"a": math.inf}, 1, 1, "'a' is inf"),
        ({"a": 1, "new": "2"}, 1, 1, "'new' is '2'"),
        ({"a": 1}, -math.inf, 1, "target"),
        ({"a": 1}, "1", 1, "target"),
        ({"a": 1}, 1, -1, "weight"),
        ({"a": 1}, 1, math.nan, "weight"),
        ([1, 2], 1, 1, "shape"),
        ({"a": 1}, {"u": 1}, 1, "one target"),
    ],
)
def test_a_bad_row_changes_nothing(x, y, w, cause):
    model = okf.RLS()
    model.learn_one({"a": 1.0}, 2.0)
    before = pickle.dumps(model)
    with pytest.raises((ValueError, TypeError), match=cause):
        model.learn_one(x, y, w)
    assert pickle.dumps(model) == before


def test_mutate_takes_effect():
    X, y = problem()
    model = okf.RLS()
    model.mutate({"forgetting": 0.9})
    close(model.replay(X, y).predicted, okf.RLS(0.9).replay(X, y).predicted)
    with pytest.raises(ValueError, match="forgetting"):
        model.forgetting = 2


def test_several_targets_by_position_and_in_a_frame():
    X, Y = np.random.default_rng(0).standard_normal((2, 30, 2))
    model, peers = okf.RLS(), [sm.OLS(y, sm.add_constant(X)).fit() for y in Y.T]
    model.learn_many(X, Y)
    close(model.predict_one(X[0]), [peer.fittedvalues[0] for peer in peers])
    close(model.predict_dist_one(X[0])[1].mu, peers[1].fittedvalues[0])
    close(model.predict_many(pd.DataFrame(X))[1], peers[1].fittedvalues)
    close(model.intercept_stderr[0], peers[0].bse[0])
    twin = model.clone({"forgetting": 0.5}, include_attributes=True)
    for each in model, twin:
        each.learn_one(X[0], [50, 50])
    assert (twin.predict_one(X[0]) > model.predict_one(X[0])).all()
