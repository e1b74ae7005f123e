"""Misuse of the library gets an error that names its cause."""

import os

import numpy as np
import pytest

import onlinekf as okf
from onlinekf import StateSpace


def level(**options):
    return okf.KalmanFilter(StateSpace.local_level(**options))


def taught(model, *arguments, verb="learn_one", **options):
    getattr(model, verb)(*arguments, **options)
    return model


def bank_with_an_input():
    return taught(okf.Bank(okf.VARMA()), [1], [1.0], {"x": [1.0]}, verb="learn_many")


REFUSALS = {
    "p must be an integer": lambda: okf.VARMA(1.5),
    "fit_intercept must be True or False": lambda: okf.RLS(fit_intercept="no"),
    "one of onlinekf's forecasters": lambda: okf.Imputer(okf.RLS()),
    "must be flat": lambda: okf.VARMA().learn_one(np.ones((2, 2))),
    "columns of one length": lambda: okf.VARMA().learn_many({"a": [1, 2], "b": [1]}),
    "all be dicts": lambda: okf.VARMA().learn_many([{"a": 1}, [1]]),
    r"shape \(rows, channels\)": lambda: okf.VARMA().learn_many(np.ones((2, 2, 2))),
    "channel 1 is inf in row 2": lambda: okf.VARMA().learn_many(np.array([[1, 1], [1, 1], [1, np.inf]])),
    "input 'x' is inf": lambda: taught(okf.VARMA(), 1.0, {"x": 1.0}).predict_one({"x": np.inf}),
    "10,000 channels": lambda: okf.DynamicFactor().learn_one(np.ones(10_001)),
    "has one target": lambda: taught(okf.RLS(), {"x": 1}, 1.0).learn_one({"x": 1}, {"a": 1}),
    "has the targets": lambda: taught(okf.RLS(), [1], [1, 2]).learn_one([1], [1, 2, 3]),
    "not negative": lambda: okf.RLS().learn_many([[1], [2]], [1, 2], [1, -1]),
    "for the paper's methods only": lambda: okf.VARMA(start_cov=1.0),
    "start_noise_cov must be positive": lambda: okf.VARMA(method="cipra", start_noise_cov=[[0.0]]),
    "start_cov must be positive": lambda: okf.VARMA(method="cipra", start_cov=[[0.0]]),
    "start_coef must have shape": lambda: okf.VARMA(2, method="cipra", start_coef=np.eye(2)),
    "fit needs method": lambda: okf.VARMA(method="cipra").fit(np.ones((9, 1))),
    "no rows to fit": lambda: okf.VARMA().fit(np.ones((0, 0))),
    "no channels yet": lambda: okf.VARMA().state_space(),
    "has no channels": lambda: okf.DynamicFactor().state_space(),
    "aggregate must be a dict": lambda: okf.DynamicFactor(aggregate=["a"]),
    r"must be \(kind, periods\)": lambda: okf.DynamicFactor(aggregate={"a": "sum"}),
    "at least one channel": lambda: StateSpace(1, np.ones((0, 1)), 1, 1),
    "cannot be changed": lambda: setattr(StateSpace.local_level(), "obs_cov", 2),
    "same channels": lambda: StateSpace.local_level() + StateSpace.constant_velocity(dims=2),
    "unsupported operand": lambda: StateSpace.local_level() + 1,
    "ma must have shape": lambda: StateSpace.varma(np.eye(2) / 2, np.eye(3)),
    "ar must have shape": lambda: StateSpace.varma(np.ones((2, 3))),
    "must be a StateSpace": lambda: okf.KalmanFilter(okf.VARMA()),
    "'mean0' cannot be overridden": lambda: level().learn_one(1.0, mean0=1),
    "an array of 2 values": lambda: level().learn_one([1, 2, 3], observation=[[1], [1]], obs_cov=1),
    "the table has no rows": lambda: level().smooth(np.ones((0, 1))),
    "no continuous-time form for dt": lambda: okf.KalmanFilter(StateSpace.local_trend(0.0, 1.0)).predict(dt=0.5),
    "model must be a VARMA": lambda: okf.Nowcaster(okf.RLS()),
    "'soon' is not a date": lambda: okf.Nowcaster(level(), freq="M").learn_one(1.0, t="soon"),
    "a date is needed": lambda: okf.Nowcaster(level(), freq="M").learn_one(1.0, t=3),
    "the first period needs a date": lambda: okf.Nowcaster(level(), freq="M").learn_one(1.0),
    "older than the window": lambda: taught(okf.Nowcaster(level(), 2), 1.0, t=9).nowcast(1),
    "has no value for period 9": lambda: taught(okf.Nowcaster(okf.VARMA()), {"a": 1}, t=9).withdraw("b", 9),
    "cannot be placed": lambda: okf.Nowcaster(level()).nowcast(3),
    "no period has been learnt": lambda: okf.Nowcaster(level()).nowcast_dist(),
    "target must be": lambda: okf.Nowcaster(okf.VARMA()).news({"a": 1}, 0, target="a"),
    "unknown target channel 'b'": lambda: okf.Nowcaster(okf.VARMA()).news({"a": 1}, 0, target=("b", 0)),
    "one key for each row": lambda: okf.Bank(okf.VARMA()).learn_many(3, [1.0]),
    "cannot be frozen": lambda: okf.Bank(okf.RLS()).freeze(),
    "a bank of RLS has one target": lambda: okf.Bank(okf.RLS()).learn_many([1], [[1, 2]], [[1, 2]]),
    "coming values of input 'x'": lambda: bank_with_an_input().forecast(1),
    "xs must have shape": lambda: bank_with_an_input().forecast(2, [[[1.0]]]),
    "only onlinekf's models": lambda: okf.save({"a": 1}, os.devnull),
    "a frozenset is not": lambda: okf.save(taught(okf.VARMA(), {frozenset(): 1}), os.devnull),
    "decimal must be one of": lambda: okf.read_table("-", decimal=";"),
    "delimiter must be one character": lambda: okf.read_table("-", delimiter="::"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_the_error_names_the_cause(message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        REFUSALS[message]()


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        okf.save(okf.RLS(), tmp_path / "pipe")
