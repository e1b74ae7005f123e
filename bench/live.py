"""The calls that a live loop makes on every row."""

import datetime as dt

import filterpy.kalman
import numpy as np
from filterpy.common import Q_continuous_white_noise
from river import anomaly
from statsmodels.tsa.statespace.varmax import VARMAX

import onlinekf as okf
from tests.support import close, panel, simulate

from .monitor import watch
from .timing import best, compare, race, seconds, show

COUNT = 2000
QUESTIONS = {
    "predict_one()": lambda model: model.predict_one(),
    "nowcast()": lambda model: model.nowcast(),
    "forecast_dist(1).interval(0.9)": lambda model: model.forecast_dist(1).interval(0.9),
    "forecast(24)": lambda model: model.forecast(24),
    "forecast_dist(24)": lambda model: model.forecast_dist(24),
}


def dicts(channels):
    return [dict(zip("abcdefghij", row)) for row in panel(COUNT, channels).tolist()]


def loop(model, rows, ask):
    def job():
        for row in rows:
            model.learn_one(row)
            ask(model)

    return job


def questions():
    rows, varma = dicts(7), okf.VARMA(p=2)

    def tick():
        for row in rows:
            varma.learn_one(row)
            varma.predict_one()

    show("learn_one and a question, in ticks of VARMA(p=2)", f"{list(QUESTIONS)}  targets -, -, 4, 8, 25")
    models = okf.VARMA(p=2), okf.Auto(), okf.DynamicFactor(2), okf.ARIMA((2, 0, 1))
    for model, feed in zip(models, (rows, rows, rows, [row["a"] for row in rows])):
        unit, *times = best(tick, *(loop(model, feed, ask) for ask in QUESTIONS.values()), span=8)
        show(type(model).__name__, f"{[round(time / unit, 1) for time in times]}  a tick is {seconds(unit / COUNT)}")
    gappy = [{name: value for name, value in row.items() if name != "abcdefg"[t % 7]} for t, row in enumerate(rows)]
    imputer, regressor = okf.Imputer(okf.VARMA(p=2)), okf.OneStep(okf.ARIMA((2, 0, 1)))
    unit, *times = best(
        tick,
        lambda: [(imputer.transform_one(row), imputer.learn_one(row)) for row in gappy],
        lambda: [(regressor.predict_one({}), regressor.learn_one({}, row["a"])) for row in rows],
        lambda: watch(okf.Surprise(okf.VARMA(p=2)), rows),
    )
    show("Imputer, OneStep and Surprise: ask and learn, in ticks", [round(time / unit, 1) for time in times])
    scaled = [{name: 0.5 + value / 12 for name, value in row.items()} for row in rows]
    race(
        "Surprise, score and learn: HalfSpaceTrees",
        lambda: watch(okf.Surprise(okf.VARMA(p=2)), scaled),
        lambda: watch(anomaly.HalfSpaceTrees(seed=0), scaled),
        COUNT,
        "target 3",
    )


def tracker():
    rng, model = np.random.default_rng(0), okf.StateSpace.constant_velocity(dims=2, cov0=10.0)
    rows, steps = list(rng.normal(size=(COUNT, 2)).cumsum(axis=0)), rng.uniform(0.5, 1.5, COUNT).tolist()
    noises = [variance * np.eye(2) for variance in rng.uniform(0.5, 2, COUNT)]
    drift = model.transition - np.eye(4)
    moves = [
        (np.eye(4) + step * drift, Q_continuous_white_noise(2, step, 1.0, 2, order_by_dim=False)) for step in steps
    ]  # made ahead, so the peer is spared what our filter does on every row

    def ours(step):
        kf = okf.KalmanFilter(model)
        step(kf)
        return kf.state

    def theirs(step):
        kf = filterpy.kalman.KalmanFilter(4, 2)
        kf.x, kf.P, kf.H, kf.R = model.mean0.copy(), model.cov0.copy(), model.observation, model.obs_cov
        kf.F, kf.Q = model.transition, model.noise_input @ model.state_cov @ model.noise_input.T
        step(kf)
        return np.ravel(kf.x)

    cases = {
        "learn_one(z, dt=...)": (
            lambda kf: [kf.learn_one(z, dt=step) for z, step in zip(rows, steps)],
            lambda kf: [(kf.predict(F=F, Q=Q), kf.update(z)) for z, (F, Q) in zip(rows, moves)],
            10,
        ),
        "learn_one(z, dt=..., obs_cov=...)": (
            lambda kf: [kf.learn_one(z, dt=step, obs_cov=R) for z, step, R in zip(rows, steps, noises)],
            lambda kf: [(kf.predict(F=F, Q=Q), kf.update(z, R)) for z, (F, Q), R in zip(rows, moves, noises)],
            8,
        ),
        "predict(), correct(z), state": (
            lambda kf: [(kf.predict(), kf.correct(z), kf.state) for z in rows],
            lambda kf: [(kf.predict(), kf.update(z), kf.x) for z in rows],
            6,
        ),
    }
    for name, (mine, peer, target) in cases.items():
        close(ours(mine), theirs(peer), 1e-7)
        race(f"{name}: filterpy", lambda: ours(mine), lambda: theirs(peer), COUNT, f"target {target}")


def with_times():
    rows, start = dicts(10), dt.datetime(2024, 1, 1)
    times = [start + dt.timedelta(hours=hour) for hour in range(COUNT)]

    def learn(times, **options):
        model = okf.VARMA(p=2, **options)
        for row, t in zip(rows, times):
            model.learn_one(row, t=t)

    plain, dated = best(lambda: learn([None] * COUNT), lambda: learn(times, freq="h"), rounds=20)
    show("learn_one with a datetime, VARMA of ten channels", f"{dated / plain:.2f} x one without  target 1.5")


def backtest():
    Y, origins = simulate(3000), 40
    start = (peer := VARMAX(Y[:300], order=(2, 0))).filter(peer.start_params)

    def varmax():
        result = start
        for t in range(300, 300 + origins):
            result.forecast(24)
            result = result.extend(Y[t : t + 1])

    ours, theirs = best(lambda: okf.backtest(okf.VARMA(2), Y, 24, start=0), varmax, rounds=3)
    compare("backtest, an origin: VARMAX extend and forecast", ours / len(Y), theirs / origins, "target 100")


def main():
    questions()
    tracker()
    with_times()
    backtest()
