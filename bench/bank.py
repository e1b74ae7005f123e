from concurrent.futures import ThreadPoolExecutor

import numpy as np
import simdkalman

import onlinekf as okf
from tests.support import blank, close

from .machine import BUSY
from .timing import best, compare, memory, race, show


def panel():
    Y = blank(np.random.default_rng(0).standard_normal((200, 10_240, 1)).cumsum(axis=0), 0.1)
    model, series = okf.StateSpace.local_trend(1.0, 0.1, 2.0, cov0=10.0), np.ascontiguousarray(Y[:, :, 0].T)
    peer = simdkalman.KalmanFilter(model.transition, model.state_cov, model.observation, 2.0)

    def ours(threads=1):
        return (bank := okf.Bank(okf.KalmanFilter(model), threads=threads)), bank.replay_panel(Y)

    def theirs(**options):
        return peer.compute(series, 0, np.zeros(2), model.cov0, filtered=True, smoothed=False, **options).filtered

    (bank, result), means = ours(), theirs().states.mean
    close(result.predicted[1:, :, 0], means[:, :-1].sum(axis=2).T)
    close(result.filled[np.isnan(Y)], means[:, :, 0].T[np.isnan(Y[:, :, 0])])
    close(bank[77].state, means[77, -1])
    one, two = best(ours, lambda: ours(2), rounds=30)
    full, lean = best(theirs, lambda: theirs(covariances=False, observations=False), rounds=3)
    compare("local-trend panel, 10,240 keys: simdkalman, means and variances", one, full, "target 80, goal 150")
    compare("the same, with the peer giving state means only", one, lean)
    compare("two threads against one", two, one, "target 1.6")
    halves = [lambda: BUSY(np.full(48, 0.5), 5 * 10**6)] * 2
    with ThreadPoolExecutor(1) as pool:
        both, single = best(
            lambda: [pool.submit(halves[0]), halves[1]()][0].result(), lambda: [half() for half in halves], rounds=30
        )
    compare("the same for bare arithmetic, which is this machine's ceiling", both, single)


def arrivals(keys, rounds=8):
    rng = np.random.default_rng(0)
    return np.concatenate([rng.permutation(keys) for _ in range(rounds)]), blank(
        rng.standard_normal((keys * rounds, 3)), 0.1
    )


def main():
    panel()

    def ours(keys, Y, threads=1):
        (bank := okf.Bank(okf.VARMA(), threads=threads)).learn_many(keys, Y)
        return bank

    long_rows = arrivals(2000, 400)
    one, two = best(lambda: ours(*long_rows), lambda: ours(*long_rows, 2), span=30)
    compare("2,000 keys of VARMA(p=1), 400 rows each: two threads against one", two, one, "target 1.6")
    large, small = arrivals(100_000), arrivals(10_000)
    bank, models, rows = ours(*large), {}, list(zip(large[0].tolist(), large[1]))

    def separately():
        for key, row in rows:
            models[key].learn_one(row)

    models.update({key: okf.VARMA() for key in range(100_000)})
    separately()
    close(bank[5].predict_one(), models[5].predict_one())
    race(
        "100,000 keys of VARMA(p=1), a row: a dict of our own models",
        lambda: bank.learn_many(*large),
        separately,
        len(rows),
        "target 3",
        2,
    )
    models.clear()
    (less, _), (more, _) = memory(lambda: ours(*small)), memory(lambda: ours(*large))
    short, long = best(lambda: ours(*small), lambda: ours(*large), rounds=3)
    show("bytes a key", f"{more / 100_000:,.0f}  target 2,000")
    show(
        "ten times the keys",
        f"{more / less:.1f} x the memory (target 12), {long / short / 10:.2f} x the time a row (2)",
    )
