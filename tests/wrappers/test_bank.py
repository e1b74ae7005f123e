import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import onlinekf as okf
from onlinekf.models.kalman import panel as stacks

from ..support import blank, close, random_model

PROTOTYPES = {
    "varma": (okf.VARMA(2, 1), 2, 1),
    "cipra": (okf.VARMA(method="cipra-refined"), 2, 0),
    "kalman": (okf.KalmanFilter(random_model(3, 2, control=np.ones((3, 1))), gate=3), 2, 1),
    "arima": (okf.ARIMA((1, 1, 1), inputs={"x": okf.Transfer(1, 0, 1)}), 1, 1),
    "rls": (okf.RLS(forgetting=0.99), 1, 3),
}


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("kind", PROTOTYPES)
def test_each_key_is_a_standalone_model(kind, threads):
    (prototype, n, k), rng = PROTOTYPES[kind], np.random.default_rng(0)
    keys, Y, X = rng.choice(list("abcde"), 200), blank(rng.normal(size=(200, n)), 0.2), rng.normal(size=(200, k))
    bank = okf.Bank(prototype, threads=threads)
    bank.learn_many(keys[:3], Y[:3], X[:3])
    bank = pickle.loads(pickle.dumps(bank))
    result, xs = bank.replay(keys[3:], Y[3:], X[3:]), rng.normal(size=(2, 5, k))
    for i, key in enumerate(bank):
        model, rows = copy.deepcopy(prototype), keys == key
        alone = model.replay(X[rows], Y[rows]) if kind == "rls" else model.replay(Y[rows], X[rows])
        for field in "predicted", "predicted_std", "filled":
            close(getattr(result, field)[rows[3:]], getattr(alone, field)[rows[:3].sum() :], 1e-12)
        expected = model.predict_many(xs[:, i]) if kind == "rls" else model.forecast(2, xs[:, i])
        close(bank.forecast(2, xs)[:, i].ravel(), np.ravel(expected))
        close(bank[key].predict_one(xs[0, i]), expected[0])


@pytest.mark.parametrize(
    "model",
    [
        okf.StateSpace.local_level(),
        okf.StateSpace.local_trend(0.0, 0.1, 2.0),
        okf.StateSpace.local_trend(0.0, 1.0, 2.0, cov0=[0.0, 0.0]),
        okf.StateSpace(np.diag([0, 0.9]), [[1, 1]], 1.0, 1.0, [[0], [1]], cov0_sqrt=[[0], [1]]),
        random_model(4, 3, obs_cov=[1, 2, 3], state_intercept=1.0, obs_intercept=[1, 2, 3]),
    ],
)
def test_vector_lanes_equal_the_general_step(model, monkeypatch):
    monkeypatch.setattr(stacks, "_CHUNK", 24)
    Y = blank(np.random.default_rng(1).normal(size=(40, 67, len(model.observation))), 0.3)
    Y[:, 5] = Y[:19, 6] = np.nan
    fast, general = okf.Bank(okf.KalmanFilter(model), threads=2), okf.Bank(okf.KalmanFilter(model))
    assert stacks.suits_lanes(fast._stack.stepper().state, 20, 67)
    for part in Y[:20], Y[20:]:
        ours, exact = fast.replay_panel(part), general.replay(np.tile(range(67), 20), part.reshape(20 * 67, -1))
        for field in "predicted", "predicted_std", "filled", "loglik":
            close(np.ravel(getattr(ours, field)), np.ravel(getattr(exact, field)))
    close(fast[9].state_cov, general[9].state_cov)
    close(fast.nowcast(), general.nowcast())


def test_a_panel_of_learning_models():
    Y, bank = np.random.default_rng(0).normal(size=(30, 3)), okf.Bank(okf.ARIMA())
    close(bank.replay_panel(Y, keys=["x", "y", "z"]).predicted[:, 1], okf.ARIMA().replay(Y[:, 1]).predicted)
    bank.freeze()
    params = bank["y"].params
    bank.replay_panel(Y, keys=["z", "x", "y"])
    assert bank["y"].params == params


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_long_frames_with_keys_and_channels_that_come_and_go(frame):
    rng, bank, alone = np.random.default_rng(0), okf.Bank(okf.VARMA()), okf.VARMA()
    first = {"id": [1, 2] * 20, "a": rng.normal(size=40)}
    second = {"id": [2, 3, 1] * 20, "b": rng.normal(size=60), "a": rng.normal(size=60)}
    bank.learn_many("id", frame(first))
    del bank[1]
    assert isinstance(bank.replay("id", frame(second)).filled, frame) and bank.keys() == [2, 3, 1]
    alone.learn_many({"a": first["a"][1::2]})
    alone.learn_many({name: second[name][::3] for name in "ab"})
    assert bank[2].predict_one() == pytest.approx(alone.predict_one())
    alone = okf.VARMA()
    alone.learn_many({name: second[name][2::3] for name in "ab"})
    assert bank[1].predict_one() == pytest.approx(alone.predict_one())


@pytest.mark.parametrize("bad", [np.inf, "broken"])
def test_a_bad_row_names_its_key_and_harms_no_other(bad):
    keys, rows = ["a", "b", "a", "b"], [{"v": 1.0}, {"v": bad}, {"v": 2.0}, {"v": 5.0}]
    strict, lenient = okf.Bank(okf.VARMA()), okf.Bank(okf.VARMA(), on_error="skip")
    with pytest.raises(ValueError, match="key 'b': channel 'v'"):
        strict.replay(keys, rows)
    assert not strict.keys()
    assert np.isnan(lenient.replay(keys, rows).predicted[1]["v"]) and lenient.rejected[0][0] == "b"
    strict.replay(keys[:1] + keys[2:], rows[:1] + rows[2:])
    close(lenient.forecast(2), strict.forecast(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda bank: bank.replay([1, 2], [1.0]), "2 keys for 1 rows"),
        (lambda bank: bank.replay([1, None], [1.0, 2.0]), "missing"),
        (lambda bank: bank.replay("id", pd.DataFrame({"a": [1]})), "'id'"),
        (lambda bank: bank.replay_panel(np.zeros(5)), "shape"),
        (lambda bank: bank.replay_panel(np.zeros((5, 2)), keys=[1, 1]), "different"),
        (lambda bank: okf.Bank(okf.Nowcaster(okf.VARMA())), "prototype"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(okf.Bank(okf.VARMA()))


def test_a_bank_of_regressions_takes_either_order():
    X, keys = np.random.default_rng(0).standard_normal((20, 2)), [0, 1] * 10
    one, other = okf.Bank(okf.RLS()), okf.Bank(okf.RLS())
    close(one.replay(keys, X, X @ [1, 2]).predicted, other.replay(keys, X @ [1, 2], X).predicted)
    close(list(one[1].weights.values()), [1, 2])
    assert 1 in one and 2 not in one


def test_lanes_whose_product_of_variances_would_overflow():
    prototype = okf.KalmanFilter(okf.StateSpace.local_level(1e20, 1.0, cov0=1.0))
    Y = 1e10 * np.random.default_rng(0).standard_normal((24, 64, 1))
    close(okf.Bank(prototype).replay_panel(Y).loglik, sum(prototype.clone().replay(y).loglik for y in Y.T[0]))


def test_only_a_key_with_a_slow_channel_pays_for_one(tmp_path):
    rng = np.random.default_rng(0)
    keys, Y = np.tile(np.arange(700), 60), blank(rng.normal(size=(42_000, 3)).cumsum(axis=0), 0.1)
    Y[np.flatnonzero(keys == 650)[np.arange(60) % 5 > 0], 2] = np.nan
    bank = okf.Bank(okf.VARMA(), threads=2)
    bank.learn_many(keys[:21_000], Y[:21_000])
    okf.save(bank, tmp_path / "bank")
    bank = okf.load(tmp_path / "bank")
    bank.learn_many(keys[21_000:], Y[21_000:])
    for key in 0, 650:
        (alone := okf.VARMA()).learn_many(Y[keys == key])
        np.testing.assert_array_equal(bank[key].ar, alone.ar)
        close(bank.forecast(3)[:, key], alone.forecast(3))
    assert len(pickle.dumps(bank)) < 700 * 2000
