"""Examples to train on: simulated series, through the product's own kernels."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numba import njit

from onlinekf.models.auto.allocation import allocate
from onlinekf.models.auto.layout import AutoState
from onlinekf.models.auto.panel.experts import absorb_value, forecast_experts
from onlinekf.models.auto.panel.features import FOR_HORIZON, STANDING, error_unit, horizon_features, standing_features
from onlinekf.models.auto.panel.layout import ALL_SEASONS, EXPERTS, LANES
from onlinekf.models.auto.panel.weigher import longest_wait
from onlinekf.models.auto.seasons import cells_for
from onlinekf.runtime.pointers import view

from .parts import Array, between, chance
from .simulate import CALENDARS, observed, series

HORIZONS = 4  # from each origin. The last one's weighing is scored some rows later, as the product reuses its own
_SURPRISE = 8.0  # error units, at which the product would ask again
_LONGEST_REUSE = 320.0  # rows. The product's examples may reuse a weighing for longer, which changes little
_CHUNK = 10_000  # origins that share a seed
_LIMIT = 3e4  # scales: what is farther off does not fit half precision


class Examples(NamedTuple):
    """The first axis is the origins', and the second the horizons'. Values are less the centre, over the scale."""

    standing: Array
    for_horizon: Array
    forecasts: Array
    truth: Array
    floor: Array  # zero, for a channel that has never been negative
    later: Array  # the forecasts that the last horizon's weighing is applied to


@njit
def _calendar() -> tuple[float, float, int, int]:
    """The two seasons, the rows of history, and the longest horizon."""
    shares = np.cumsum(CALENDARS[:, 5])
    first, second, shortest, longest, reach, _ = CALENDARS[np.searchsorted(shares, np.random.random() * shares[-1])]
    if first < 0:
        first = float(int(between(2, 200)))
    return first, second, int(max(between(shortest, longest), between(shortest, longest))), int(reach)


@njit
def _go_on(auto: AutoState, y: Array, seen: Array, row: int, stop: int, start: float) -> int:
    """Take the values after `row`, up to `stop` or to a surprise. Returns the last row taken."""
    for later in range(row + 1, stop + 1):
        if seen[later]:
            forecast_experts(auto.panels, 0, float(later - row), start + later)
            error = abs(y[later] - auto.panels.forecasts[ALL_SEASONS * LANES + 1])
            if error > _SURPRISE * max(error_unit(auto.panels.of[0]), auto.panels.of[0].errors.size):
                break
            absorb_value(auto.panels, 0, auto.seasons.table, y[later], start + later, float(later - row), True)
            row = later
    return row


@njit
def _note_later(
    buffer: Array,
    y: Array,
    seen: Array,
    row: int,
    wait: int,
    horizon: int,
    start: float,
    scale: float,
    out: Examples,
    i: int,
) -> None:
    """`scale` is in the panel's error units, which may change on the way."""
    twin = buffer.copy()
    auto = AutoState(view(twin))
    row = _go_on(auto, y, seen, row, row + wait, start)
    forecast_experts(auto.panels, 0, float(horizon), start + row + horizon)
    centre = auto.panels.forecasts[ALL_SEASONS * LANES + 1]
    scale *= error_unit(auto.panels.of[0])
    for expert in range(EXPERTS):
        out.later[i, expert] = (auto.panels.forecasts[expert] - centre) / scale
    out.truth[i, -1] = (y[row + horizon] - centre) / scale
    out.floor[i, -1] = -centre / scale if auto.panels.of[0].habits.low >= 0 else -np.inf
    twin[0] = 0.0  # the views do not keep the buffer alive; this use does


@njit
def _note_origin(
    buffer: Array, y: Array, seen: Array, row: int, reach: int, start: float, out: Examples, i: int
) -> bool:
    """Write example i, from the panel as it stands after `row`. Returns False if there is nothing to learn."""
    auto = AutoState(view(buffer))
    panel = auto.panels.of[0]
    unit = error_unit(panel)
    if not unit > 0:
        return False
    standing_features(panel, unit, view(out.standing[i]))
    for k in range(HORIZONS):
        horizon = int(max(between(1, reach + 1), between(1, reach + 1) if chance(0.8) else 1))
        serves = 0.0
        if k == HORIZONS - 1:
            serves = min(longest_wait(panel.habits.count), 1e9 if chance(0.8) else np.random.randint(8))
            horizon, serves = (1, serves) if chance(0.75) else (min(horizon, 100), min(5 * serves, _LONGEST_REUSE))
        position = start + row + horizon
        forecast_experts(auto.panels, 0, float(horizon), position)
        centre, scale = horizon_features(
            auto.panels, 0, unit, float(horizon), position, serves, view(out.standing[i]), view(out.for_horizon[i, k])
        )
        for expert in range(EXPERTS):
            out.forecasts[i, k, expert] = (auto.panels.forecasts[expert] - centre) / scale
        out.truth[i, k] = (y[row + horizon] - centre) / scale
        out.floor[i, k] = -centre / scale if panel.habits.low >= 0 else -np.inf
    _note_later(buffer, y, seen, row, np.random.randint(int(serves) + 1), horizon, start, scale / unit, out, i)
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
        spare = int(min(5 * longest_wait(count), _LONGEST_REUSE))  # rows that a reused weighing may go on for
        y = series(count + reach + spare + 1, first, second, third)
        seen = observed(count + spare, first)
        buffer[:] = blank
        for number, period in enumerate((first, second, third)):
            auto.seasons.table[number].period = period
            auto.seasons.table[number].size = cells_for(period, 200 < period < 366 and period % 1 > 0)
        start = float(np.random.randint(10_000))
        origins = np.random.randint(count * 2 // 3, count, 1 + int(np.sqrt(count) / 10))
        origins[0] = count - 1
        last = -1
        for row in np.flatnonzero(seen[:count]):
            absorb_value(auto.panels, 0, auto.seasons.table, y[row], start + row, float(row - last), True)
            after_jump = auto.panels.of[0].suspect_lag > 0 and chance(0.03)
            wanted = after_jump or ((last < origins) & (origins <= row)).any()
            last = row
            if wanted and done < len(out.truth):
                done += _note_origin(buffer, y, seen, row, reach, start, out, done)
    buffer[0] = 0.0  # the views do not keep the buffer alive; this use does


def _empty(origins: int, kind: type) -> Examples:
    shapes = (STANDING,), (HORIZONS, FOR_HORIZON), (HORIZONS, EXPERTS), (HORIZONS,), (HORIZONS,), (EXPERTS,)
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
