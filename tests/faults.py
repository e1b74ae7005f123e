"""Faults of the five kinds, planted in a feed; and sound noise of three kinds."""

import numpy as np

KINDS = "spike", "shift", "noisy", "stuck", "silent"
NOISES = "gaussian", "heavy", "bursty"
LASTS, WITHIN = 150, 80


def plant(column, kind, row, rng):
    """In place. Sizes are in the channel's own deviations: of its values, or for noise of its changes."""
    spell, spread, changes = slice(row, row + LASTS), np.nanstd(column), np.nanstd(np.diff(column))
    last = column[:row][~np.isnan(column[:row])][-1]
    if kind == "spike":
        column[row] = last + rng.choice([-6, 6]) * spread
    elif kind == "shift":
        column[spell] += rng.choice([-4, 4]) * spread
    elif kind == "noisy":
        column[spell] += rng.normal(0, 6 * changes, LASTS)
    else:
        column[spell] = last if kind == "stuck" else np.nan


def found(make, frame, seed=0):
    """Plants a fault every 500 rows. For each: its kind, and whether its channel had an alarm within 80 rows."""
    rng, values, planted = np.random.default_rng(seed), frame.to_numpy(float).copy(), []
    lively = np.flatnonzero(frame.nunique() > 10)
    for i, row in enumerate(range(max(600, len(frame) // 4), len(frame) - LASTS, 500)):
        kind, j = KINDS[(i + seed) % 5], rng.choice(lively)
        plant(column := frame.iloc[:, j].to_numpy(float).copy(), kind, row, rng)
        values[row : row + LASTS, j] = column[row : row + LASTS]
        planted.append((kind, frame.columns[j], row))
    alarms = make().replay(type(frame)(values, frame.index, frame.columns)).alarms
    return [
        (kind, any(alarm.channel == name and 0 <= alarm.row - row <= WITHIN for alarm in alarms))
        for kind, name, row in planted
    ]


def noise(kind, shape, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(3, shape) if kind == "heavy" else rng.standard_normal(shape)
    if kind == "bursty":  # GARCH(1, 1)
        variance = np.ones(shape[1])
        for row in values:
            row *= np.sqrt(variance)
            variance = 0.05 + 0.1 * row**2 + 0.85 * variance
    return values


def quiet_server(make, seed=0):
    """A regular daily load by the minute, with a short dip or surge of 6 to 12 deviations twice a day."""
    rng, minutes = np.random.default_rng(seed), np.arange(20 * 1440)
    values = 100 + 30 * np.sin(minutes * np.pi / 720) + rng.normal(size=len(minutes))
    starts = np.arange(1440, len(minutes) - 720, 720) + rng.integers(0, 600, 37)
    for start in starts:
        values[start : start + rng.integers(1, 8)] += rng.choice([-1, 1]) * rng.uniform(6, 12)
    alarms = make().replay(values, t=np.datetime64("2024-01-01T00:00") + minutes).alarms
    after = np.array([alarm.row for alarm in alarms])[:, None] - starts
    near = (after >= 0) & (after < 20)
    return {"recall": float(near.any(axis=0).mean()), "precision": float(near.any(axis=1).mean())}
