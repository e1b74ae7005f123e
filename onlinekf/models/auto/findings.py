"""What `Auto` has found, read off its state."""

from collections.abc import Iterator

import numpy as np
import scipy

from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...stream.summary import Parameter
from ...stream.tables import Names
from . import layout as f
from .blend import share_of
from .forecasting import CALENDAR_PLANE, FIRST_SEASON_PLANE, INPUTS_PLANE
from .layout import Band, Channel
from .panel.layout import SEASONS, Panel, Season

_EVIDENCE = 25.0  # what a season's features must explain in some regression, in variances of its error
_VARIANCE = np.pi / 2  # examples are weighted by their mean absolute error, whose square is this much smaller
_CLEAR_GAIN = 0.6  # a young panel's season helps if it cuts the filters' loss to this share

_RECENT_SHARE, _RECENT_CHANNELS = 0.7, 20.0  # of the correlations; so many channels halve it
_RECENT_ROWS = 10.0  # whose weight the recent factor needs for all of that share


def _coefficients(state: Packed, j: int, band: int) -> tuple[Array, Array]:
    """A regression's coefficients, and rows F with FF' their covariance."""
    d = state.sizes["column"] - 1
    number = j * f.BANDS + band
    triangle, weights = state["triangles"][number * d :][:d], state["information"][number, :d]
    inverse = scipy.linalg.solve_triangular(triangle[:, :d], np.eye(d), unit_diagonal=True)
    variances = np.divide(_VARIANCE, weights, out=np.zeros(d), where=weights > 0)
    return inverse @ triangle[:, d], inverse * np.sqrt(variances)


def _step_columns(number: int) -> list[int]:
    return [f.far_columns(number) + f.FAST_STEP, f.far_columns(number) + f.SLOW_STEP]


def _helps_a_regression(state: Packed, periods: Array, number: int) -> bool:
    """Its steps are tried beside the shorter seasons alone: so a day counts, though the week holds it too."""
    d = state.sizes["column"] - 1
    left_out = set[int]()
    for other in np.flatnonzero((periods == 0) | (periods >= periods[number])).tolist():
        left_out.update(range(f.far_columns(other), f.far_columns(other) + f.FAR_EACH))
        left_out.update(range(f.near_columns(other), f.near_columns(other) + f.NEAR_EACH))
    columns = [*sorted(set(range(d)) - left_out), *_step_columns(number), d]
    for weights, triangle in zip(state["information"], state["triangles"].reshape(-1, d, d + 1), strict=True):
        factor = np.sqrt(weights[:d, None]) * (triangle + np.eye(d, d + 1))
        corner = np.asarray(np.linalg.qr(factor[:, columns], mode="r"))[-3:-1, -3:]
        explained = corner[:, 2] @ corner[:, 2]
        if explained > _EVIDENCE * _VARIANCE and np.linalg.solve(corner[:, :2], corner[:, 2]).sum() > 0.2:
            return True
    return False


def _helps_a_panel(state: Packed, period: float) -> bool:
    panels = Panel(state["panel"])
    plain, seasonal = (np.min(np.asarray(panels.filters[profile].losses.lasting), axis=1) for profile in (0, 1))
    cycles = np.maximum(1.0, np.asarray(panels.rows) / period)
    honest = seasonal * np.sqrt((cycles + 1) / np.maximum(cycles - 1, 1e-9))  # it is scored on what it was fitted to
    return bool(np.any((panels.seasons[0].period == period) & (honest < _CLEAR_GAIN * plain)))


def seasons_in_use(state: Packed) -> set[float]:
    """Those that were asked for or found; and those of the calendar that help to forecast a channel."""
    seasons = Season(state["season"])
    periods, found = np.asarray(seasons.period), np.asarray(seasons.found)
    used = {count * (state["calendar"][int(unit)] if unit else 1.0) for count, unit in state["wanted"].tolist()}
    for number in np.flatnonzero(periods).tolist():
        given = found[number] or not state["automatic"]
        if given or _helps_a_panel(state, periods[number]) or _helps_a_regression(state, periods, number):
            used.add(float(periods[number]))
    return used - {0.0}


def _correlations(weights: Array, triangle: Array) -> Array:
    rows = np.sqrt(weights + 1e-9)[:, None] * (triangle[: len(weights)] + np.eye(len(weights)))
    rows /= np.linalg.norm(rows, axis=0)
    return rows.T @ rows


def shock_factors(state: Packed) -> list[tuple[Array, Array]]:
    """Copies of the two factors U'DU of the channels' shocks: over a long past, and of late."""
    partners = state.sizes["partner"]
    lasting = state["joint_information"][0].copy(), state["joint_triangle"][:partners].copy()
    return [lasting, (state["recent_information"].copy(), state["recent_triangle"].copy())]


def correlations(factors: list[tuple[Array, Array]], n: int) -> Array:
    """Of the channels' one-step errors. The more channels there are, the less can a few dozen rows tell."""
    lasting, recent = (_correlations(*factor) for factor in factors)
    share = (
        _RECENT_SHARE / (1 + len(recent) / _RECENT_CHANNELS) * min(1.0, factors[1][0].max(initial=0.0) / _RECENT_ROWS)
    )
    found = np.eye(n)
    found[: len(recent), : len(recent)] = lasting + share * (recent - lasting)
    return found


def effects(state: Packed, names: Names, inputs: Names) -> Iterator[Parameter]:
    """Of the one-step regression, what a user can read."""
    periods = np.asarray(Season(state["season"]).period)
    for j, name in enumerate(names):
        yield f"typical one-step error[{name}]", Channel(state["channel"][j]).slow_error, np.nan
        if state["asleep"]:
            continue
        coef, rows = _coefficients(state, j, 0)
        errors = np.linalg.norm(rows, axis=1)
        yield f"share of the regression[{name}]", share_of(Band(state["record"][j * f.BANDS])), np.nan
        for number in np.flatnonzero(periods).tolist():
            steps = _step_columns(number)
            error = float(np.linalg.norm(rows[steps].sum(axis=0)))
            yield f"weight of season {periods[number]:g}[{name}]", coef[steps].sum(), error
        if len(names) > 1:
            yield f"weight of the other channels[{name}]", coef[f.LEAD], errors[f.LEAD]
        for i, source in enumerate(inputs):
            column = len(coef) - len(inputs) + i
            yield f"effect of {source}[{name}]", coef[column], errors[column] or np.inf


def split_forecast(state: Packed, planes: Array, horizon: int, labels: dict[float, str]) -> dict[str, Array]:
    """The parts of a forecast's first `horizon` rows. `labels` names the seasons in use, by their rows.

    The seasons start as the panel's profiles. What they leave is smoothed over the shortest of them into the level
    and the trend, and the wiggles that this takes out go to that season.
    """
    calendar, inputs = planes[CALENDAR_PLANE], planes[INPUTS_PLANE]
    seasons = {period: np.zeros(calendar.shape) for period in sorted(labels)}
    for number in range(SEASONS):
        for period, part in seasons.items():
            part += planes[FIRST_SEASON_PLANE + number] * (Panel(state["panel"]).seasons[number].period == period)
    rest = planes[0] - calendar - inputs - sum(seasons.values())
    smooth = _cycle_means(rest, round(min(seasons, default=1)))
    if seasons:
        seasons[min(seasons)] += rest - smooth
    level = np.broadcast_to(smooth[:1], smooth.shape)
    parts = {"level": level.copy(), "trend": smooth - level} | {labels[period]: seasons[period] for period in seasons}
    return {name: part[:horizon] for name, part in (parts | {"calendar": calendar, "inputs": inputs}).items()}


def _cycle_means(values: Array, period: int) -> Array:
    """Centred means, which go on in a straight line at both ends."""
    if not 1 < period < len(values):
        return values
    sums = np.cumsum(np.vstack([np.zeros(values.shape[1]), values - values[0]]), axis=0)
    means = values[0] + (sums[period:] - sums[:-period]) / period
    slope = (means[-1] - means[0]) / (len(means) - 1)
    at = np.arange(len(values)) - (period - 1) // 2
    inside = np.clip(at, 0, len(means) - 1)
    return means[inside] + (at - inside)[:, None] * slope
