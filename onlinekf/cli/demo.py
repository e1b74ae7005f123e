"""`onlinekf demo`."""

import numpy as np
from river import datasets

import onlinekf as okf

from ..io import output, plots
from ..stream.results import cells
from .console import usage, write
from .score import Score

_BLANKED, _LEVEL = 0.2, 0.9


def show(plot: str | None) -> None:
    if plot:
        with usage():
            plots.check(plot)
    days = [returns for returns, _ in datasets.SP500Stocks()]
    names = [name for name in days[0] if name != "date"]
    truth = 100 * np.cumprod([[1 + day[name] / 100 for name in names] for day in days], axis=0)
    Y = np.where(np.random.default_rng(0).random(truth.shape) < _BLANKED, np.nan, truth)
    write(
        f"Real data: {len(days):,} daily prices of {len(names)} stocks, from river's SP500Stocks, starting at 100.\n"
        f"The gaps are simulated: {_BLANKED:.0%} of the values are blanked at random.\n"
        "One VARMA(p=1) learns them row by row. Its last rows for one stock:\n\n"
    )
    okf.VARMA(p=1).replay(Y[:1])  # so that the speed below leaves out loading the kernels
    score, result = Score(names, _LEVEL), okf.VARMA(p=1).replay(Y)
    table = cells(result).results(_LEVEL)
    score.add(table, [None] * len(Y))
    write("".join(f"{heading:>11}" for heading in [*output.headings(["row"], names[:1]), "(blanked)"]) + "\n")
    for t in range(len(Y) - 12, len(Y)):
        values = [*table[t, 0], truth[t, 0] if np.isnan(Y[t, 0]) else np.nan]
        write((f"{t + 1:>11}" + "".join(f"{value:11.2f}".replace("nan", "   ") for value in values)).rstrip() + "\n")
    last = Y[np.maximum.accumulate(np.where(np.isnan(Y), 0, np.arange(len(Y))[:, None])), range(len(names))]
    ours, naive = (
        np.sqrt(np.mean((guess - truth)[np.isnan(Y) & ~np.isnan(last)] ** 2)) for guess in (result.filled, last)
    )
    write(f"\nRMSE of the filled gaps: {ours:.2f}, against {naive:.2f} for repeating the last value.\n")
    write("Prices are close to random walks, so the forecasts below can only match the last value.\n\n")
    score.close()
    if plot:
        title = "Stock prices with simulated gaps"
        plots.feed(plot, range(len(Y) - 149, len(Y) + 1), names[:3], table[-150:], _LEVEL, title)
