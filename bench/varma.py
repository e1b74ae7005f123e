import numpy as np
from river import time_series
from statsmodels.tsa.statespace.varmax import VARMAX

import onlinekf as okf
from tests.support import CHANGPING, blank, changping, simulate

from .timing import best, compare, memory, race, show


def main():
    three = np.array([[0.5, 0.1, 0], [-0.2, 0.4, 0.1], [0, 0.2, 0.3]])
    Y = blank(simulate(1000, ar=[three, 0.2 * np.eye(3)], cov=np.eye(3) + 0.5), 0.1)
    peer = VARMAX(Y, order=(2, 0))
    gain = okf.VARMA(2).fit(Y).loglik - peer.fit(disp=False).llf
    assert gain > -1e-6
    race(
        "fit, 3 channels, p = 2, 10% missing: VARMAX.fit",
        lambda: okf.VARMA(2).fit(Y),
        lambda: peer.fit(disp=False),
        1,
        "target 10",
        2,
    )
    show("our log-likelihood less the peer's", f"{gain:.2g}")

    def learnt(blocks):
        model = okf.VARMA(2)
        for _ in range(blocks):
            model.learn_many(Y)
        return model

    show("bytes held after 1,000 and 1,000,000 rows", [memory(lambda: learnt(blocks))[0] for blocks in (1, 1000)])
    Y = changping()
    rows = [{name: v for name, v in zip(CHANGPING, row) if v == v} for row in Y.tolist()]

    def ours():
        model = okf.VARMA(p=2)
        for row in rows:
            model.predict_one()
            model.learn_one(row)

    def snarimax():
        models = {name: time_series.SNARIMAX(2, 0, 0) for name in CHANGPING}
        for row in rows:
            for name, model in models.items():
                model.forecast(1)
                if name in row:
                    model.learn_one(row[name])

    peer = VARMAX(Y[:300], order=(2, 0))
    start = peer.filter(peer.start_params)

    def varmax():
        result = start
        for t in range(300, 320):
            result.forecast(1)
            result = result.extend(Y[t : t + 1])

    times = np.array(best(ours, snarimax, varmax, span=30)) / [len(rows), len(rows), 20]
    compare("predict and learn, p = 2, Changping: ten SNARIMAX", *times[:2], "target 22, goal 50")
    compare("the same: VARMAX extend and forecast", *times[::2], "target 200")
