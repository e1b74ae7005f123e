import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import onlinekf as okf
from tests import macro
from tests.support import shared

from .timing import best, compare, seconds, show


def fred_md():
    table = pd.read_csv(shared("macro/fred_md.csv"), index_col=0)
    codes, levels = table.iloc[0], table.iloc[1:].set_axis(pd.to_datetime(table.index[1:]).to_period("M"))

    def transformed(series):
        code = int(codes[series.name])
        series = np.log(series) if code in (4, 5, 6) else series / series.shift() - 1 if code == 7 else series
        return series.diff().diff() if code in (3, 6) else series.diff() if code in (2, 5, 7) else series

    return levels.apply(transformed).iloc[2:]


def iteration(label, table, aggregate, peer, extra):
    """The cost of `extra` more iterations, so that neither side's start counts. Ours tries several for 30 each."""
    jobs = [lambda k=k: okf.DynamicFactor(2, aggregate=aggregate).fit(table, k, 0) for k in (30, 30 + 5 * extra)]
    jobs += [lambda k=k: peer.fit(disp=False, maxiter=k, tolerance=0, return_params=True) for k in (2, 2 + extra)]
    a, b, c, d = best(*jobs, rounds=2)
    compare(f"an EM iteration, {label}: DynamicFactorMQ", (b - a) / (5 * extra), (d - c) / extra, "target 10")


def main():
    table = macro.vintage("2016-12-16")
    peer = macro.peer_model(table, 2)
    result, model = (
        peer.fit(disp=False, maxiter=5),
        okf.DynamicFactor(2, aggregate=macro.AGGREGATE).fit(table[:-24], 20),
    )
    feed, updated = okf.Nowcaster(model, freq="M", start=table.index[-24]), table.copy()
    feed.learn_many(table[-24:])
    updated.loc["2016-11", "DGORDER"] = -4.6

    def ours():
        for _ in range(100):
            feed.learn_one({"DGORDER": -4.6}, t="2016-11")
            feed.nowcast("2016-12")

    def theirs():
        return result.apply(updated, k_endog_monthly=23).predict("2016-12", information_set="smoothed")

    mine, peers = best(ours, theirs)
    compare("a release and a nowcast, 25 series: apply and predict", mine / 100, peers, "target 100")

    def aged(periods):
        feed = okf.Nowcaster(okf.DynamicFactor(2, aggregate=macro.AGGREGATE).fit(table, 3))
        feed.learn_many(table.iloc[np.arange(-periods, 0) % (len(table) - 3)])
        return lambda: [(feed.learn_one({"DGORDER": 1.0}, t=periods - 2), feed.nowcast()) for _ in range(100)]

    show("the same after 100 and after 100,000 periods", [seconds(t / 100) for t in best(aged(100), aged(100_000))])
    iteration("25 series", table, macro.AGGREGATE, peer, 10)
    iteration("FRED-MD", fred_md(), None, DynamicFactorMQ(fred_md(), factor_multiplicities=2), 2)
