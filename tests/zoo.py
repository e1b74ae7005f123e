"""One example of every estimator, and a way to drive them all alike."""

import inspect

import numpy as np
from river import base

import onlinekf as okf

# Plain arithmetic, so that the saved files in data/ never depend on a random generator.
_T = np.arange(80.0)
COLUMNS = {"a": np.sin(_T / 3) + (_T * 0.618) % 1, "b": np.cos(_T / 4) + (_T**2 * 0.414) % 1, "x": (_T**2 * 0.732) % 1}
COLUMNS["a"][5::7] = COLUMNS["b"][3::5] = np.nan
ROWS = [dict(zip(COLUMNS, values)) for values in np.array([*COLUMNS.values()]).T.tolist()]


def stay(state, dt):
    return state


def read(state):
    return state


def _filter():
    model = okf.StateSpace([[1, 1], [0, 1]], [[1, 0], [1, 1]], [0.1, 0.01], 1.0, names=["a", "b"])
    return okf.KalmanFilter(model, gate=4)


RELEASED = {
    "rls": lambda: okf.RLS(forgetting=0.99, drift=1e-3, prior_variance=100),
    "varma": lambda: okf.VARMA(2, 1, 0.999),
    "cipra": lambda: okf.VARMA(1, 1, method="cipra-componentwise"),
    "kalman": _filter,
    "arima": lambda: okf.ARIMA((1, 1, 1), (1, 0, 0, 4), {"x": okf.Transfer(1, 0, 1, "estimate")}),
    "factor": lambda: okf.DynamicFactor(1, aggregate={"b": ("mean", 2)}),
    "nowcaster": lambda: okf.Nowcaster(okf.VARMA(), 6, "M", start="2020-01"),
    "bank": lambda: okf.Bank(okf.VARMA()),
    "imputer": lambda: okf.Imputer(okf.VARMA()),
    "onestep": lambda: okf.OneStep(okf.ARIMA()),
    "surprise": lambda: okf.Surprise(_filter()),
}
ESTIMATORS = [c for name in okf.__all__ if inspect.isclass(c := getattr(okf, name)) and issubclass(c, base.Estimator)]
TRACKERS = {  # of two channels, where river's checks need one
    "switchingfilter": lambda: okf.SwitchingFilter(
        [okf.StateSpace(np.eye(2), np.eye(2), noise, 1.0, names=["a", "b"]) for noise in (0.1, 2.0)]
    ),
    "unscentedfilter": lambda: okf.UnscentedFilter(stay, read, 1.0, 1.0, [0.0, 0.0], 1.0, names=["a", "b"]),
}
ZOO = (
    RELEASED
    | {  # a new estimator joins the shared checks by its entry in the registry
        kind.__name__.lower(): lambda kind=kind: kind(**next(iter(kind._unit_test_params())))
        for kind in ESTIMATORS
        if kind not in {type(make()) for make in RELEASED.values()}
    }
    | TRACKERS
)


def load(path, name):
    """No checkpoint holds a function."""
    return okf.load(path, **{"move": stay, "measure": read} if name == "unscentedfilter" else {})


def drive(model, rows):
    """Learn the rows, and return what the model said before each."""
    said = []
    for row in rows:
        y, x = {"a": row["a"], "b": row["b"]}, {"x": row["x"]}
        if isinstance(model, okf.RLS | okf.OneStep):
            said.append([model.predict_one(x)])
            model.learn_one(x, row["a"])
        elif isinstance(model, okf.Bank):
            said.append(model.replay(["k", ("k", 2)], [[row["a"]], [row["b"]]]).predicted.ravel())
        elif isinstance(model, okf.Imputer | base.AnomalyDetector):
            score = isinstance(model, base.AnomalyDetector)
            said.append([model.score_one(y) if score else sum(model.transform_one(y).values())])
            model.learn_one(y)
        else:
            said.append([np.sum(model.forecast_dist(2, [x, x]).mean)])
            model.learn_one(row["a"] if isinstance(model, okf.ARIMA) else y, x)
    return np.array(said)
