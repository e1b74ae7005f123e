"""Examples to train on: simulated series, through the product's own kernels."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numba import njit

from onlinekf.models.auto.allocation import allocate
from onlinekf.models.auto.layout import AutoState
from onlinekf.models.auto.panel.experts import absorb_value, forecast_experts
from onlinekf.models.auto.panel.features import FOR_HORIZON, STANDING, error_unit, horizon_features, standing_features
from onlinekf.models.auto.panel.layout import EXPERTS
from onlinekf.models.auto.seasons import cells_for
from onlinekf.runtime.pointers import view

from .parts import Array, between, chance
from .simulate import CALENDARS, observed, series

HORIZONS = 4  # from each origin
_CHUNK = 10_000  # origins that share a seed
_LIMIT = 3e4  # scales: what is farther off does not fit half precision


class Examples(NamedTuple):
    """The first axis is the origins', and the second the horizons'. Values are less the centre, over the scale."""

    standing: Array
    for_horizon: Array
    forecasts: Array
    truth: Array
    floor: Array  # zero, for a channel that has never been negative


@njit
def _calendar() -> tuple[float, float, int, int]:
    """The two seasons, the rows of history, and the longest horizon."""
    shares = np.cumsum(CALENDARS[:, 5])
    first, second, shortest, longest, reach, _ = CALENDARS[np.searchsorted(shares, np.random.random() * shares[-1])]
    if first < 0:
        first = float(int(between(2, 200)))
    return first, second, int(max(between(shortest, longest), between(shortest, longest))), int(reach)


@njit
def _note_origin(buffer: Array, y: Array, row: int, reach: int, start: float, out: Examples, i: int) -> bool:
    """Write example i, from the panel as it stands after `row`. Returns False if there is nothing to learn."""
    auto = AutoState(view(buffer))
    panel = auto.panels.of[0]
    unit = error_unit(panel)
    if not unit > 0:
        return False
    standing_features(panel, unit, view(out.standing[i]))
    for k in range(HORIZONS):
        horizon = int(max(between(1, reach + 1), between(1, reach + 1) if chance(0.8) else 1))
        position = start + row + horizon
        forecast_experts(auto.panels, 0, float(horizon), position)
        centre, scale = horizon_features(
            auto.panels, 0, unit, float(horizon), position, view(out.standing[i]), view(out.for_horizon[i, k])
        )
        for expert in range(EXPERTS):
            out.forecasts[i, k, expert] = (auto.panels.forecasts[expert] - centre) / scale
        out.truth[i, k] = (y[row + horizon] - centre) / scale
        out.floor[i, k] = -centre / scale if panel.habits.low >= 0 else -np.inf
    return True


@njit(nogil=True)
def _fill(blank: Array, seed: int, out: Examples) -> None:
    np.random.seed(seed)
    buffer = blank.copy()
    auto = AutoState(view(buffer))
    done = 0
    while done < len(out.truth):
        first, second, count, reach = _calendar()
        third = float(np.random.randint(3, 60)) if second > 0 and count > max(300, second) and chance(0.05) else 0.0
        y = series(count + reach + 1, first, second, third)
        seen = observed(count, first)
        buffer[:] = blank
        for number, period in enumerate((first, second, third)):
            auto.seasons.table[number].period = period
            auto.seasons.table[number].size = cells_for(period, 200 < period < 366 and period % 1 > 0)
        start = float(np.random.randint(10_000))
        origins = np.random.randint(count * 2 // 3, count, 1 + int(np.sqrt(count) / 10))
        origins[0] = count - 1
        last = -1
        for row in np.flatnonzero(seen):
            absorb_value(auto.panels, 0, auto.seasons.table, y[row], start + row, float(row - last), True)
            after_jump = auto.panels.of[0].suspect_lag > 0 and chance(0.03)
            wanted = after_jump or ((last < origins) & (origins <= row)).any()
            last = row
            if wanted and done < len(out.truth):
                done += _note_origin(buffer, y, row, reach, start, out, done)
    auto.rows = buffer[0] * 0.0  # the views do not keep the buffer alive; this use does


def _empty(origins: int, kind: type) -> Examples:
    shapes = (STANDING,), (HORIZONS, FOR_HORIZON), (HORIZONS, EXPERTS), (HORIZONS,), (HORIZONS,)
    return Examples(*(np.empty((origins, *shape), kind) for shape in shapes))


def simulate_examples(origins: int, seed: int, threads: int = 2) -> Examples:
    """The result does not depend on the number of threads."""
    blank = allocate(1, 0, young=False, weights=0.0).buffer
    found = _empty(origins, np.float16)

    def chunk(first: int) -> None:
        part = _empty(min(_CHUNK, origins - first), np.float64)
        _fill(blank, seed * 100_003 + first // _CHUNK, part)
        for whole, values in zip(found, part, strict=True):
            whole[first : first + _CHUNK] = np.clip(values, -_LIMIT, _LIMIT)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(chunk, range(0, origins, _CHUNK)))
    return found
