import numpy as np
import polars as pl
import polars_ols  # noqa: F401
import statsmodels.api as sm
from river import linear_model

import onlinekf as okf
from tests.support import close

from .timing import memory, race, show


def main():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((5000, 10))
    y = X @ rng.standard_normal(10) + rng.standard_normal(5000)
    names = [f"x{j}" for j in range(10)]
    rows = [(dict(zip(names, x)), target) for x, target in zip(X.tolist(), y.tolist())]

    def stream(model):
        for x, target in rows:
            model.predict_one(x)
            model.learn_one(x, target)
        return model

    def ours():
        return stream(okf.RLS(prior_variance=1.0, fit_intercept=False))

    def bayes():
        return stream(linear_model.BayesianLinearRegression(alpha=1, beta=1))

    close(ours().predict_one(rows[0][0]), bayes().predict_one(rows[0][0]), 1e-8)
    race("predict and learn, 10 features: BayesianLinearRegression", ours, bayes, 5000, "target 10, goal 15")
    race("the same: SGD LinearRegression", ours, lambda: stream(linear_model.LinearRegression()), 5000, "target 1")
    peer, model = sm.RecursiveLS(y, X), okf.RLS(fit_intercept=False)
    model.replay(X, y)
    close(list(model.weights.values()), peer.filter(return_ssm=True).filtered_state[:, -1], 1e-7)
    race(
        "replay: RecursiveLS's filter",
        lambda: model.clone().replay(X, y),
        lambda: peer.filter(return_ssm=True),
        5000,
        "target 8",
    )

    frame = pl.DataFrame(X, schema=names).with_columns(y=y)

    def polars():
        return frame.select(pl.col("y").least_squares.rls(*names, initial_state_covariance=1.0, mode="predictions"))

    def replay():
        return okf.RLS(prior_variance=1.0, fit_intercept=False).replay(frame.drop("y"), frame["y"])

    close(polars()["y"][-1], ours().predict_one(rows[-1][0]), 1e-6)  # it predicts each row after learning it
    race("replay of a polars frame: polars-ols", replay, polars, 5000)

    def learnt(blocks):
        model = okf.RLS()
        for _ in range(blocks):
            model.learn_many(X[:1000], y[:1000])
        return model

    show("bytes held after 1,000 and 1,000,000 rows", [memory(lambda: learnt(blocks))[0] for blocks in (1, 1000)])
