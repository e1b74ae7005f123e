import numpy as np
from river import datasets, time_series
from statsforecast.models import ARIMA
from statsmodels.tsa.statespace.sarimax import SARIMAX

import onlinekf as okf
from tests.support import arma, close

from .timing import best, memory, race, show


def main():
    y = np.log([count for _, count in datasets.AirlinePassengers()])

    def ours(y=y):
        return okf.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(y)

    def nixtla(method="CSS-ML"):
        return ARIMA((0, 1, 1), 12, (0, 1, 1), method=method).fit(y)

    def statsmodels():
        return SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False)

    close(list(ours().params.values()), statsmodels().params[:2], 2e-3)
    theirs = okf.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(y, start=nixtla().model_["coef"], max_iter=0)
    assert 0 <= ours().loglik - theirs.loglik < 0.1  # statsforecast's search stops a little short
    race(
        "the airline fit: statsforecast",
        lambda: [ours() for _ in range(5)],
        lambda: [nixtla() for _ in range(5)],
        5,
        "target 25, goal 50",
    )
    race("the same, with the peer's cheaper conditional sum of squares", ours, lambda: nixtla("CSS"))
    race("the airline fit: SARIMAX", ours, statsmodels, 1, "target 30")
    values = arma(10_000, 0, [0.5, 0.2], [0.3]).tolist()

    def stream(model):
        for value in values:
            model.forecast(1)
            model.learn_one(value)

    race(
        "predict and learn, (2,0,1): SNARIMAX",
        lambda: stream(okf.ARIMA((2, 0, 1))),
        lambda: stream(time_series.SNARIMAX(2, 0, 1)),
        len(values),
        "target 4",
    )
    long = (
        arma(48_000, 0, [], np.convolve([1, -0.4], [1, *[0] * 11, -0.6])[1:])
        .cumsum()
        .reshape(-1, 12)
        .cumsum(axis=0)
        .ravel()
    )
    jobs = (lambda: ours(long[:4800])), (lambda: ours(long))
    (short, tenfold), (less, more) = best(*jobs), (memory(job)[1] for job in jobs)
    show("a fit on ten times the rows", f"{tenfold / short:.1f} x the time, {more / less:.1f} x the memory  target 12")
