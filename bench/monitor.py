import numpy as np
import pandas as pd
from river import anomaly, preprocessing

import onlinekf as okf
from tests import faults
from tests.support import scoreboard

from .auto import dated, hourly
from .timing import race, show


def watch(detector, rows):
    scores = []
    for row in rows:
        scores.append(detector.score_one(row))
        detector.learn_one(row)
    return np.array(scores)


def trees():
    return preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=0)


def peer_scores(alarms):
    """`HalfSpaceTrees` gives no alarm, so it has the threshold that is best on each whole set, as NAB's entries do."""
    kept = {}

    def once(frame, compute):
        key = frame.to_numpy().tobytes()
        return kept[key] if key in kept else kept.setdefault(key, compute())

    def raised(frame, bar):
        above = once(frame, lambda: watch(trees(), frame.to_dict("records"))) > bar
        return above & (pd.Series(above).shift(fill_value=False).rolling(100, min_periods=1).sum() == 0)

    def frozen(sound, rest):
        watch(detector := trees(), sound.to_dict("records"))
        return np.array([detector.score_one(row) for row in rest.to_dict("records")])

    bars = 1 - np.geomspace(0.002, 0.6, 25)
    nab = max(alarms.nab(lambda frame: raised(frame, bar)) for bar in bars)
    skab = [alarms.skab(lambda sound, rest: once(rest, lambda: frozen(sound, rest)) > bar) for bar in bars]
    show("HalfSpaceTrees: NAB; SKAB at its best F1", f"{nab:.1f}; {max(skab, key=lambda found: found['f1'])}")
    quiet = [found for found in skab if found["false"] <= 0.135]
    show("its best with at most 13.5% of sound rows in alarm", max(quiet, key=lambda found: found["f1"]))


def main():
    values = hourly(3000, 7)
    rows = dated((values - values.min()) / np.ptp(values)).to_dict("records")  # so the peer needs no scaler
    race(
        "score and learn, 7 channels: HalfSpaceTrees",
        lambda: watch(okf.Monitor(), rows),
        lambda: watch(anomaly.HalfSpaceTrees(seed=0), rows),
        len(rows),
        "target 2",
    )
    for share in 1e-2, 1e-3, 1e-4:
        shape = int(10 / share) + 10_000, 4
        found = {kind: okf.Monitor(false_alarms=share).replay(faults.noise(kind, shape, 7)) for kind in faults.NOISES}
        rates = {kind: round(len(result.alarms) / (share * shape[0] * shape[1]), 2) for kind, result in found.items()}
        show(f"alarms in sound noise, over false_alarms = {share:g}", rates)
    found = pd.DataFrame(faults.quiet_server(okf.Monitor, seed) for seed in range(5)).mean().round(2).to_dict()
    show("short events on a simulated quiet server", found)
    alarms, score = scoreboard("score_alarms"), scoreboard("score")
    show("Monitor: NAB and SKAB", alarms.board(okf.Monitor))
    feeds = {name: read().iloc[: score.ROWS].astype(float) for name, (read, _) in score.FEEDS.items()}
    planted = [pair for seed in range(5) for frame in feeds.values() for pair in faults.found(okf.Monitor, frame, seed)]
    by_kind = pd.DataFrame(planted).groupby(0)[1].mean().round(3).to_dict()
    show(f"of {len(planted)} planted faults, found", f"{np.mean([hit for _, hit in planted]):.1%}  {by_kind}")
    counts = {name: len(okf.Monitor().replay(frame).alarms) for name, frame in feeds.items()}
    rates = {name: round(1000 * count / len(feeds[name]), 1) for name, count in counts.items()}
    show(
        "alarms in 1,000 untouched rows", f"{1000 * sum(counts.values()) / sum(map(len, feeds.values())):.1f}  {rates}"
    )
    peer_scores(alarms)
