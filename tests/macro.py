"""The GDP nowcasting exercise on the New York Fed's vintages, for tests and benchmarks."""

import numpy as np
import pandas as pd

import onlinekf as okf

from .support import shared

QUARTERLY = ["GDPC1", "ULCNFB"]
AGGREGATE = dict.fromkeys(QUARTERLY, ("growth", 3))


def vintage(name=None):
    spec = pd.read_csv(shared("macro/frbny/Spec_US_example.csv")).query("Model == 1")
    path = max(shared("macro/frbny/vintages").glob(f"{name or '*'}.csv"))
    levels = pd.read_csv(path, index_col=0, parse_dates=True).to_period("M")
    rules = {
        "lin": lambda v: v,
        "chg": lambda v: v.diff(),
        "pch": lambda v: 100 * (v / v.shift() - 1),
        "pca": lambda v: 100 * ((v / v.shift(3)) ** 4 - 1),
    }
    table = pd.DataFrame({name: rules[rule](levels[name]) for name, rule in zip(spec.SeriesID, spec.Transformation)})
    return table[[name for name in table if name not in QUARTERLY] + QUARTERLY].iloc[3:]


def ragged_tables():
    """For each quarter of 2005-2016: what is known in its third month, and GDP as it turned out."""
    final, edge = vintage(), vintage("2016-12-16")
    for month in pd.period_range("2005-03", "2016-12", freq="M")[::3]:
        known = final[:month].copy()
        for name in known:
            lacking = 1 if name in QUARTERLY else (edge.index[-1] - edge[name].last_valid_index()).n
            known.iloc[len(known) - lacking :, known.columns.get_loc(name)] = np.nan
        yield known, final.GDPC1[month]


def our_rmse(factors, adapt):
    history = vintage()[:"2004-12"]
    model, errors = okf.DynamicFactor(factors, aggregate=AGGREGATE).fit(history), []
    if not adapt:
        model.freeze()
    feed = okf.Nowcaster(model, freq="M", start="2005-01")
    for known, outcome in ragged_tables():
        for month, row in known["2005-01":].tail(6).iterrows():
            feed.learn_one(row, t=month)
        errors.append(feed.nowcast()["GDPC1"] - outcome)
    return np.sqrt(np.nanmean(np.square(errors)))


def peer_model(table, factors):
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    return DynamicFactorMQ(table, k_endog_monthly=table.shape[1] - 2, factor_multiplicities=factors, factor_orders=1)


def peer_rmse(factors):
    result = peer_model(vintage()[:"2004-12"], factors).fit(disp=False)
    errors = [
        result.apply(known, k_endog_monthly=23).predict(known.index[-1], information_set="smoothed").GDPC1.iloc[-1]
        - gdp
        for known, gdp in ragged_tables()
    ]
    return np.sqrt(np.nanmean(np.square(errors)))
