"""Data sets, simulations and scores that tests, demos and benchmarks share."""

import importlib.util
import json
import socket
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import onlinekf as okf

HERE = Path(__file__).parent
SHARED = HERE.parents[1] / "shared" / "data"
CHANGPING = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "WSPM"]
PHI, SIGMA = np.array([[0.5, 0.1], [-0.2, 0.8]]), np.array([[1.0, -1.0], [-1.0, 5.0]])
THETA = np.array([[0.4, 0.1], [-0.3, 0.5]])


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the data set {name} is not beside the checkout, in ../shared/data")
    return SHARED / name


def scoreboard(name):
    """One of the scoring scripts that lie beside the data."""
    shared("feeds")
    spec = importlib.util.spec_from_file_location(name, SHARED.parent / f"{name}.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for(condition, seconds=120):
    stop = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < stop, "it did not happen in time"
        time.sleep(0.02)


def example(name):
    return json.loads((HERE / "data" / f"{name}.json").read_text())


def close(actual, expected, tol=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol)


def changping(rows=12_000):
    return pd.read_csv(shared("sensors/beijing_changping.csv"))[CHANGPING].iloc[:rows].to_numpy(float)


def h15():
    return pd.read_csv(shared("markets/FRB_H15.csv"), index_col=0, na_values="ND").to_numpy(float)


def airline():
    return np.log(pd.read_csv(shared("transfer/seriesG_airline.csv"))["Passengers"].to_numpy(float))


def g13bec():
    return okf.ARIMA((1, 0, 0), (0, 0, 1, 4), {"x": okf.Transfer(delay=1, den=1, start="estimate")})


def arma(rows, seed=0, ar=(), ma=()):
    return lfilter([1, *ma], [1, *-np.array(ar)], np.random.default_rng(seed).standard_normal(rows + 100))[100:]


def blank(Y, share, seed=0):
    return np.where(np.random.default_rng(seed).random(np.shape(Y)) < share, np.nan, Y)


def against_last_value(Y, predicted):
    """Each channel's one-step RMSE from row 500 on, over that of repeating the last value."""
    last = pd.DataFrame(Y).ffill().shift().to_numpy()
    errors = [np.where(np.isnan(last), np.nan, Y - guess)[500:] for guess in (predicted, last)]
    return np.sqrt(np.nanmean(errors[0] ** 2, axis=0) / np.nanmean(errors[1] ** 2, axis=0))


def simulate(rows, seed=0, ar=(PHI,), ma=(), cov=SIGMA):
    rng, n = np.random.default_rng(seed), len(cov)
    e = rng.standard_normal((rows + 100, n)) @ np.linalg.cholesky(cov).T
    y = e.copy()
    for t in range(5, len(y)):
        y[t] += sum(A @ y[t - 1 - i] for i, A in enumerate(ar)) + sum(B @ e[t - 1 - i] for i, B in enumerate(ma))
    return y[100:]


def random_model(n, m, seed=0, **options):
    """A dense, stable model with full noise covariances and a known start."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    Q, R, P = (rng.standard_normal((k, k)) for k in (n, m, n))
    arguments = {
        "transition": 0.9 * A / np.abs(np.linalg.eigvals(A)).max(),
        "observation": rng.standard_normal((m, n)),
        "state_cov": Q @ Q.T / n + 0.1 * np.eye(n),
        "obs_cov": R @ R.T / m + 0.1 * np.eye(m),
        "mean0": rng.standard_normal(n),
        "cov0": P @ P.T / n + np.eye(n),
    }
    return okf.StateSpace(**arguments | options)


def draw(model, rows, seed=0):
    rng, x, out = np.random.default_rng(seed), model.mean0, []
    w = rng.multivariate_normal(np.zeros(len(model.state_cov)), model.state_cov, rows) @ model.noise_input.T
    v = rng.multivariate_normal(np.zeros(len(model.obs_cov)), model.obs_cov, rows)
    for t in range(rows):
        out.append(model.observation @ x + v[t])
        x = model.transition @ x + w[t]
    return np.array(out)


def nist(name):
    """The features, the target and the certified values of a NIST problem."""
    facts = json.loads(shared("nist/certified.json").read_text())[name]
    table = np.loadtxt(shared(f"nist/{name}.dat"), skiprows=60)
    intercept = "B0" in facts["parameters"]
    X = table[:, 1:]
    if X.shape[1] == 1:
        X = X ** np.arange(1, len(facts["parameters"]) + 1 - intercept)
    return X, table[:, 0], intercept, facts


def nist_digits(name):
    X, y, intercept, facts = nist(name)
    model = okf.RLS(prior_variance=np.inf, fit_intercept=intercept)
    for row, target in zip(X, y):
        model.learn_one(row, target)
    found = np.array([model.intercept] * intercept + list(model.weights.values()))
    return -np.log10(max(1e-15, np.abs(found / np.array(facts["estimate"], float) - 1).max()))


NIST = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley", *(f"Wampler{i}" for i in range(1, 6))]


def panel(rows, n, seed=0):
    """Two autoregressive factors behind n series, each with its own level, unit and AR(1)."""
    rng = np.random.default_rng(seed)
    factors = np.c_[arma(rows, seed + 1, [0.8]), arma(rows, seed + 2, [0.4])]
    own = np.column_stack([arma(rows, seed + 3 + j, [rho]) for j, rho in enumerate(rng.uniform(-0.3, 0.7, n))])
    return (factors @ rng.standard_normal((2, n)) + own) * rng.uniform(0.1, 10, n) + rng.uniform(-50, 50, n)
