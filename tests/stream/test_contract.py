"""The rules that every estimator keeps."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import checks, compose, datasets, evaluate, metrics, preprocessing

import onlinekf as okf

from ..support import blank, close, panel, random_model
from ..zoo import ESTIMATORS, ROWS, ZOO, drive

FORECASTERS = {
    "varma": lambda: okf.VARMA(2, 1),
    "cipra": lambda: okf.VARMA(method="cipra"),
    "kalman": lambda: okf.KalmanFilter(random_model(3, 2, names=["a", "b"])),
    "arima": lambda: okf.ARIMA((1, 0, 1)),
    "factor": lambda: okf.DynamicFactor(),
    "auto": lambda: okf.Auto(),
    "nowcaster": lambda: okf.Nowcaster(okf.VARMA(), 5),
}
every_forecaster = pytest.mark.parametrize("name", FORECASTERS)


def sample(name, rows=60):
    return blank(panel(rows, 2), 0.15)[:, : 1 if name == "arima" else 2]


@pytest.mark.compiled
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_rivers_checks(kind, monkeypatch):
    def local_anomalies():  # river would download CreditCard; the checks need any labelled rows
        Y = panel(400, 3)
        Y[100::25] += 20 * Y.std(axis=0)
        return [(dict(zip("abc", row)), int(t >= 100 and t % 25 == 0)) for t, row in enumerate(Y.tolist())]

    monkeypatch.setattr(datasets.CreditCard, "take", lambda self, count: local_anomalies())
    for params in kind._unit_test_params():
        checks.check_estimator(kind(**params))


@pytest.mark.parametrize("name", ZOO)
def test_copies_are_independent_and_clones_are_fresh(name):
    drive(model := ZOO[name](), ROWS[:30])
    twins, fresh = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))], model.clone()
    expected = drive(model, ROWS[30:])
    for twin in twins:
        np.testing.assert_array_equal(drive(twin, ROWS[30:]), expected)
    np.testing.assert_array_equal(drive(fresh, ROWS[:20]), drive(ZOO[name](), ROWS[:20]))


@pytest.mark.parametrize("name", ZOO)
def test_the_state_does_not_grow(name):
    drive(model := ZOO[name](), ROWS)
    size = len(pickle.dumps(model))
    drive(model, ROWS * 3)
    assert len(pickle.dumps(model)) <= size + 16


@every_forecaster
def test_rows_singly_in_pairs_or_all_at_once(name):
    Y, (one, two, whole) = sample(name), (FORECASTERS[name]() for _ in range(3))
    predicted = whole.replay(Y).predicted
    for t, row in enumerate(Y):
        if t:
            close(one.predict_one(), predicted[t], 1e-12)
        one.learn_one(row)
    for pair in Y.reshape(30, 2, -1):
        two.learn_many(pair)
    close(one.forecast(3), whole.forecast(3), 1e-12)
    close(two.forecast_dist(3).cov, whole.forecast_dist(3).cov, 1e-12)
    close(whole.forecast_dist(1).std[0], whole.replay(Y[:1]).predicted_std[0])


@every_forecaster
def test_every_spelling_of_missing(name):
    results = []
    for row in {}, {"a": None}, {"a": np.nan}, {"a": pd.NA}, {"a": np.ma.masked}, None:
        model = FORECASTERS[name]()
        model.learn_many(dict(zip("ab", sample(name).T)))
        model.learn_one(row)
        results.append(model.predict_one())
    assert all(result == results[0] for result in results)


@every_forecaster
@pytest.mark.parametrize("bad", [np.inf, -1e200, "7", [1.0, 2.0], 1j])
def test_a_bad_row_changes_nothing(name, bad):
    model = FORECASTERS[name]()
    model.learn_many(dict(zip("ab", sample(name).T)))
    state = pickle.dumps(model)
    with pytest.raises((ValueError, TypeError), match="'a'"):
        model.learn_one({"a": bad})
    with pytest.raises((ValueError, TypeError), match="'a'"):
        model.learn_many([{"a": 1.0}, {"a": bad}])
    with pytest.raises(ValueError, match="shape"):
        model.learn_one(np.zeros(5))
    assert pickle.dumps(model) == state


@every_forecaster
def test_what_goes_in_comes_out(name):
    columns = dict(zip("ab", sample(name).T))
    for table in pd.DataFrame(columns), pl.DataFrame(columns), sample(name), columns:
        assert type(FORECASTERS[name]().replay(table).filled) is type(table)
    rows = [{k: v[2] for k, v in columns.items()}, sample(name)[2], sample(name)[2].tolist()]
    for row in rows + [1.5] * (name != "kalman"):
        (model := FORECASTERS[name]()).learn_one(row)
        assert type(model.predict_one()) is type(model.nowcast()) is type(model.forecast(2)[1]) is type(row)


@every_forecaster
def test_arrays_of_any_layout(name):
    Y = np.round(np.nan_to_num(sample(name)))
    frozen, expected = Y.copy(), FORECASTERS[name]().replay(Y).predicted
    frozen.flags.writeable = False
    for other in Y.astype(int), Y.astype("f4"), Y.astype(">f8"), np.asfortranarray(Y), Y.repeat(2, axis=0)[::2], frozen:
        np.testing.assert_array_equal(FORECASTERS[name]().replay(other).predicted, expected)


@pytest.mark.parametrize("name", ["varma", "arima", "factor", "auto", "nowcaster"])
def test_units_origins_and_sevens(name):
    Y = sample(name, 200) + 1e4 * (name == "auto")  # near zero, Auto takes it for a floor, and seasons for factors
    scale, shift = np.array([1e6, 1e-6])[: Y.shape[1]], np.array([1e9, 0])[: Y.shape[1]]
    plain = FORECASTERS[name]().replay(Y).predicted[8:]
    close((FORECASTERS[name]().replay(Y * scale + shift).predicted[8:] - shift) / scale, plain, 1e-7)
    close(FORECASTERS[name]().replay(Y + 1e9).predicted[8:] - 1e9, plain, 1e-4)
    (model := FORECASTERS[name]()).learn_many([7.0] * 100)
    assert model.forecast(3) == [7, 7, 7] and (model.forecast_dist(3).cov >= 0).all()


@pytest.mark.compiled
@pytest.mark.parametrize("name", ["varma", "arima", "factor", "auto"])
def test_noise_of_four_a_stuck_channel_and_an_outage(name):
    Y = 4 * np.random.default_rng(0).standard_normal((2000, 1 if name == "arima" else 3))
    assert FORECASTERS[name]().replay(Y).predicted_std[-1] == pytest.approx(4, rel=0.12 if name == "auto" else 0.06)
    Y[300:1300, 0] = 1.0
    result = FORECASTERS[name]().replay(np.r_[Y, np.full((5000, Y.shape[1]), np.nan), Y[:100]])
    assert np.abs(result.predicted).max() < 1.5 * np.abs(Y).max()
    assert (result.predicted_std[6999] >= 0.99 * result.predicted_std[2000]).all()
    assert np.std(Y[:100] - result.predicted[7000:]) < 4.6


def regression(rows=400):
    X = panel(rows, 3)
    y = X @ [1, -2, 0.5] + np.random.default_rng(0).standard_normal(rows)
    return [(dict(zip("abc", row)), target) for row, target in zip(X.tolist(), y.tolist())]


def test_a_scaler_before_rls():
    model = preprocessing.StandardScaler() | okf.RLS(forgetting=0.95)
    assert evaluate.progressive_val_score(regression(), model, metrics.R2()).get() > 0.5


@pytest.mark.compiled
def test_an_imputer_before_rls():
    rng = np.random.default_rng(1)
    rows = [({k: v for k, v in x.items() if rng.random() > 0.2}, y) for x, y in regression(1000)]
    filled, zeros = (
        evaluate.progressive_val_score(rows, m, metrics.MAE()).get()
        for m in (okf.Imputer(okf.VARMA()) | okf.RLS(), okf.RLS())
    )
    assert filled < 0.5 * zeros


def test_features_into_a_forecaster():
    def season(x):
        return {"sin": np.sin(x["month"].month * np.pi / 6), "cos": np.cos(x["month"].month * np.pi / 6)}

    def score(model):
        return evaluate.evaluate(
            datasets.AirlinePassengers(), compose.FuncTransformer(season) | model, metrics.MAE(), 3
        ).get()[0]

    assert score(okf.ARIMA((0, 1, 1), (0, 1, 1, 12), inputs={})) < score(okf.VARMA()) < 60
    stepped = compose.FuncTransformer(season) | okf.OneStep(okf.ARIMA((0, 1, 1)))
    assert evaluate.progressive_val_score(datasets.AirlinePassengers(), stepped, metrics.MAE()).get() < 30


def test_surprise_scores_the_standardised_innovation():
    detector = okf.Surprise(okf.KalmanFilter(okf.StateSpace(0, [[1], [0]], 3.0, 1.0, cov0=3.0, names=["a", "b"])))
    close(detector.score_one({"a": 6.0}), 3)
    close(detector.score_one({"a": 6.0, "b": 4.0}), np.sqrt(12.5))


def test_a_new_key_is_a_new_channel_or_is_refused():
    for name in "varma", "factor", "auto", "nowcaster":
        (model := FORECASTERS[name]()).learn_one({"b": 1.0})
        model.learn_one({"a": 5.0})
        assert model.predict_one() == {"a": 5.0, "b": 1.0}
    with pytest.raises(ValueError, match="'z'"):
        FORECASTERS["kalman"]().learn_one({"z": 1.0})


@every_forecaster
def test_unfreezing_with_no_rows_between_changes_nothing(name):
    Y, (model, twin) = sample(name), (FORECASTERS[name]() for _ in range(2))
    twin.learn_many(row for row in Y[:30].tolist())
    twin.freeze()
    twin.unfreeze()
    for row in Y[30:].tolist():
        twin.learn_one([np.array(value) for value in row] if row[0] > 0 else row)
    model.learn_many(Y)
    close(twin.forecast(1), model.forecast(2)[:1])
    ahead = twin.forecast_dist(1)
    close(
        ahead.interval(0.9)[1], ahead.quantile(0.95) if name == "auto" else ahead.mean + 1.6448536269514722 * ahead.std
    )


def test_an_imputer_around_a_trained_model():
    model = okf.VARMA()
    model.learn_many({"a": [7.0] * 9, "b": [1.0] * 9})
    imputer = okf.Imputer(model)
    before = imputer.transform_one({"b": 1.0})
    imputer.learn_one({"b": 1.0})
    assert before == imputer.transform_one({"b": 1.0}) == {"a": 7.0, "b": 1.0}
    assert okf.Surprise(model).score_one({"a": 8.0}) == 3  # a first move has no scale yet


@pytest.mark.parametrize("name", ZOO)
def test_rivers_count_of_memory_leaves_out_the_compiler(name):
    drive(model := ZOO[name](), ROWS[:10])
    assert model._raw_memory_usage < 1_200_000
