"""What is left to gain: arithmetic rates, the cost of a call, tails, and how cost grows."""

import re
import time

import numpy as np

import onlinekf as okf
from onlinekf.models.arima import learning as arima
from onlinekf.models.factor import learning as factor
from onlinekf.models.kalman import panel_kernel as lanes
from onlinekf.models.rls import kernel as rls
from onlinekf.models.varma import em_kernel as varma
from onlinekf.runtime.jit import Entry
from onlinekf.runtime.pointers import load, store, view
from onlinekf.statespace import filtering as kalman
from tests.support import arma, blank, draw, panel, random_model

from .timing import best, seconds, show


def _multiply_adds(array, count):
    v = view(array)
    a, b, c, d, e, f = load(v, 0), load(v, 4), load(v, 8), load(v, 12), load(v, 16), load(v, 20)
    g, h, i, j, k, x = load(v, 24), load(v, 28), load(v, 32), load(v, 36), load(v, 40), load(v, 44)
    for _ in range(count):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
        g, h, i, j, k = g * x + x, h * x + x, i * x + x, j * x + x, k * x + x
    store(v, 0, a + b + c + d + e + f + g + h + i + j + k)


def _nothing(array):
    return False


def native(function, signature):
    (dispatcher := Entry(function, signature, True).build()).compile(signature)
    return dispatcher.overloads[dispatcher.signatures[0]].entry_point


BUSY = native(_multiply_adds, "void(f8[::1], i8)")


def filter_flops(n, m, banded):
    """G13EBF's count of multiplications, doubled."""
    dense = 7 * n**3 / 6 + n * n * (2.5 * m + n) + n * (n / 2 + m * m)
    return 2 * (n**3 / 6 + n * n * (1.5 * m + n) + 2 * n * m * m + 2 * m**3 / 3 if banded else dense)


def rates():
    peak = 88e6 / best(lambda: BUSY(np.full(48, 0.5), 10**6), rounds=30)[0]
    show("peak, in fused multiply-adds on four doubles", f"{peak / 1e9:.0f} GFLOP/s")
    X, Y, y, wide = panel(3000, 10), panel(3000, 10, 1), arma(3000), panel(300, 100)
    keys, trend = blank(panel(200, 2048), 0.1), okf.KalmanFilter(okf.StateSpace.local_trend(cov0=1.0))
    regression, var, dfm = okf.RLS(), okf.VARMA(2), okf.DynamicFactor(4)
    seasonal, gappy, bank = okf.ARIMA((0, 1, 1), (0, 1, 1, 12)), blank(y, 0.1), okf.Bank(trend)
    jobs = {  # the job, its steps, and a step's useful operations from the leading terms
        "RLS, 10 features": (lambda: regression.learn_many(X, y), 3000, 3.5 * 11**2),
        "VARMA(p=2), 10 channels": (lambda: var.learn_many(Y), 3000, 2.5 * 31**2 + 11 * 21**2 + 4 * 10 * 21),
        "airline ARIMA, 10% missing": (lambda: seasonal.learn_many(gappy), 3000, 3 * 14**2),
        "DynamicFactor(4), 100 series": (lambda: dfm.learn_many(wide), 300, 100 * (4 * 8**2 + 32 * 8 + 14 * 5**2)),
        "Bank's lanes, local trend": (lambda: bank.replay_panel(keys), keys.size, 70),
    }
    for n, m in (2, 1), (6, 2), (20, 4), (50, 10):
        kf = okf.KalmanFilter(model := random_model(n, m))
        rows = blank(draw(model, 20_000 // n), 0.3)
        jobs[f"KalmanFilter ({n}, {m}), 30% missing"] = (
            lambda kf=kf, rows=rows: kf.learn_many(rows),
            len(rows),
            filter_flops(n, m, kf._banded),
        )
    for (name, (_, steps, flops)), spent in zip(jobs.items(), best(*(job for job, _, _ in jobs.values()), rounds=30)):
        show(name, f"{seconds(spent / steps)} a step, {flops * steps / spent / peak:.0%} of peak")


def ticks():
    empty, buffer, count = native(_nothing, "boolean(f8[::1])"), np.zeros(8), 20_000
    floor = best(lambda: [empty(buffer) for _ in range(count)])[0] / count
    show("an empty compiled call", seconds(floor))
    dicts = [dict(zip("abcdefghij", row)) for row in panel(count, 10).tolist()]
    cases = {
        "RLS, 10 features": (okf.RLS(), [(row, 1.0) for row in dicts]),
        "VARMA(p=2), 10 channels": (okf.VARMA(2), [(row,) for row in dicts]),
        "KalmanFilter (2, 1), 10% missing": (
            okf.KalmanFilter(random_model(2, 1)),
            [(row,) for row in blank(panel(count, 1), 0.1)],
        ),
        "ARIMA (2,0,1)": (okf.ARIMA((2, 0, 1)), [(value,) for value in arma(count, 0, [0.5]).tolist()]),
    }
    for name, (model, rows) in cases.items():
        clock, learn, stamps = time.perf_counter, model.learn_one, []
        mean = best(lambda: [learn(*row) for row in rows])[0] / count
        for row in rows:
            stamps.append(clock())
            learn(*row)
        median, tail = np.percentile(np.diff(stamps), [50, 99])
        show(
            f"learn_one, {name}",
            f"{mean / floor:.0f} empty calls; with the clock, median {seconds(median)}, 99th {seconds(tail)}",
        )


def growth():
    def costs(make, cases):
        pairs = [(make(p), blank(panel(600, n), missing)) for n, p, missing in cases]
        return [seconds(t / 600) for t in best(*(lambda m=model, Y=Y: m.learn_many(Y) for model, Y in pairs))]

    show("VARMA(p=2) with 2, 5, 10, 20, 40 channels", costs(okf.VARMA, [(n, 2, 0) for n in (2, 5, 10, 20, 40)]))
    show("10 channels with 1, 2, 4, 8 lags", costs(okf.VARMA, [(10, p, 0) for p in (1, 2, 4, 8)]))
    show("10 channels, p = 2, with 0, 10, 30, 50% missing", costs(okf.VARMA, [(10, 2, s) for s in (0, 0.1, 0.3, 0.5)]))
    show(
        "DynamicFactor(2) with 10, 100, 1000 series, 10% missing",
        costs(okf.DynamicFactor, [(n, 2, 0.1) for n in (10, 100, 1000)]),
    )


def instructions():
    entries = {module.__name__.split(".")[-2]: module.FAMILY.step for module in (rls, varma, kalman, arima, factor)}
    for name, entry in (entries | {"lanes": lanes.filter_lanes(2, 1)}).items():
        (dispatcher := entry.build()).compile(entry.signature)
        code = dispatcher.inspect_asm(dispatcher.signatures[0])
        wide, allocations = len(re.findall(r"vfn?m(?:add|sub)\d+pd.*[yz]mm", code)), code.count("NRT_MemInfo_alloc")
        show(f"generated code of {name}", f"{wide} vector multiply-adds, {allocations} allocations")


def main():
    rates()
    ticks()
    growth()
    instructions()
