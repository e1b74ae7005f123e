"""The same data gives the same answer, in any container, order of columns, split of calls, unit and origin."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import onlinekf as okf

from ..support import arma, blank, close, panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES = ["a", "b", "c"]
MODELS = {
    "varma": lambda: okf.VARMA(2),
    "factor": lambda: okf.DynamicFactor(1),
    "auto": okf.Auto,
    "arima": lambda: okf.ARIMA((1, 0, 1)),
    "kalman": lambda: okf.KalmanFilter(okf.StateSpace(1, np.ones((3, 1)), 1.0, [1, 2, 3], names=NAMES)),
    "nowcaster": lambda: okf.Nowcaster(okf.VARMA()),
    "monitor": okf.Monitor,
    "rls": okf.RLS,
    "bank": lambda: okf.Bank(okf.VARMA()),
}
CONTAINERS = [
    lambda frame: frame,
    pl.from_pandas,
    lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    lambda frame: frame.to_dict("records"),
    lambda frame: frame.to_dict("list"),
    lambda frame: [row for _, row in frame.iterrows()],
    lambda frame: frame.convert_dtypes(),
]


def learn(model, frame, contain):
    if isinstance(model, okf.RLS):
        model.learn_many(contain(frame.drop(columns="a")), frame["a"].to_numpy())
    elif isinstance(model, okf.ARIMA):
        model.learn_many(contain(frame[["a"]]), contain(frame.drop(columns="a")))
    elif isinstance(model, okf.Bank):
        model.learn_many(["key"] * len(frame), contain(frame))
    else:
        model.learn_many(contain(frame))


def answer(model, x):
    """The next value of channel a."""
    model = model["key"] if isinstance(model, okf.Bank) else model.model if isinstance(model, okf.Monitor) else model
    if isinstance(model, okf.RLS):
        return model.predict_one(x)
    return model.forecast_dist(1, [x] if isinstance(model, okf.ARIMA) else None).mean[0, model.names.index("a")]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(8))
def test_the_same_data_gives_the_same_answer(name, seed):
    rng, frame = np.random.default_rng(seed), pd.DataFrame(blank(panel(200, 3, seed), 0.08, seed), columns=NAMES)
    frame.iloc[0] = frame.mean()
    frame[["b", "c"]] = frame[["b", "c"]].ffill() if name == "rls" else frame[["b", "c"]]
    unit, origin = 10.0 ** rng.integers(-4, 5, 3), rng.normal(size=3) * 100
    unit = np.ones(3) if name == "kalman" else unit  # its variances are given
    origin = np.full(3, origin[0]) if name == "kalman" else origin * unit
    far = 1e6 if name in ("auto", "monitor") else 0.0  # a channel's height above zero is part of what they learn
    frame += far
    expected, model, moved = MODELS[name](), MODELS[name](), frame * unit + origin
    learn(expected, frame, CONTAINERS[0])
    for i, rows in enumerate(np.split(np.arange(200), np.sort(rng.choice(np.arange(1, 200), 9, replace=False)))):
        learn(model, moved.iloc[rows, rng.permutation(3) if i else slice(None)], rng.choice(CONTAINERS))
    found = answer(model, moved.mean()[1:].to_dict())
    close((found - origin[0]) / unit[0] - far, answer(expected, frame.mean()[1:].to_dict()) - far, 1e-5)


def _cases():
    Y = panel(300, 3)
    yield "empty", np.c_[Y[:, :2], np.full(300, np.nan)]
    yield "constant", np.c_[Y[:, :2], np.full(300, 7.0)]
    yield "identical", Y[:, [0, 1, 1]]
    yield "sum", np.c_[Y[:, :2], Y[:, 0] + Y[:, 1]]
    yield "scaled", Y * [1e6, 1e-6, 1]
    yield "moved", Y + 1e9
    yield "stuck", np.c_[Y[:, :2], np.where(np.arange(300) < 200, Y[200, 2], Y[:, 2])]
    yield "outage", np.r_[Y[:150], np.full((1000, 3), np.nan), Y[150:]]
    yield "sevens", np.full((100, 3), 7.0)


@pytest.mark.parametrize("make", [okf.VARMA, lambda: okf.VARMA(1, 1), lambda: okf.DynamicFactor(1), okf.ARIMA])
@pytest.mark.parametrize("case, Y", list(_cases()), ids=lambda value: value if isinstance(value, str) else "")
def test_a_fit_takes_what_streaming_takes(make, case, Y):
    fitted, streamed = make(), make()
    Y = Y[:, 0] if isinstance(fitted, okf.ARIMA) else Y
    fitted.fit(Y)
    streamed.learn_many(Y)
    ours, theirs = fitted.forecast_dist(3), streamed.forecast_dist(3)
    known = np.isfinite(theirs.std)
    assert (np.isfinite(ours.std) == known).all()
    assert (np.abs(ours.mean - theirs.mean) <= 0.6 * theirs.std + 1e-6)[known].all()
    assert (ours.std <= 1.5 * theirs.std + 1e-3)[known].all()


@pytest.mark.parametrize("every", [3, 6, 24])
@pytest.mark.parametrize("related", [False, True])
def test_a_slow_channel(every, related):
    fast = arma(6000, 1, [0.98])
    slow = fast + 0.3 * arma(6000, 2) if related else arma(6000, 2).cumsum()
    rows = np.arange(0, 6000, every)
    Y = np.c_[fast, arma(6000, 3, [0.5]), np.where(np.arange(6000) % every, np.nan, slow)]
    errors = (okf.VARMA().replay(Y).predicted[rows, 2] - slow[rows])[len(rows) // 4 :]
    ratio = np.sqrt(np.mean(errors**2) / np.mean(np.diff(slow[rows])[len(rows) // 4 - 1 :] ** 2))
    assert ratio < (0.8 if related else 1.15)
