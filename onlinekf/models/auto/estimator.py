"""`Auto`: a forecaster that needs no settings."""

import datetime as dt
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ... import checks
from ...linalg.factors import triangle
from ...runtime.fields import offset_of
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from ...stream.forecaster import Forecaster, Outlook
from ...stream.layout import Laid
from ...stream.summary import Parameter
from ...stream.tables import Names
from ...stream.time.calendar import CYCLES, Frequency, plain_freq
from ...stream.time.clock import positions
from ...stream.time.stamps import Times, next_change
from . import kernel
from . import layout as f
from .across import FILL_RIDGE, JOINT_RIDGE, LEAD_RIDGE
from .findings import correlations, effects, seasons_in_use
from .intervals import FIRST_LADDER, VARIANCE
from .layout import AutoState, Band, Ladder
from .regressions import RIDGE
from .smoothing import both_ways


def _wanted(season: Any) -> tuple[float, int]:
    """A season as a count of rows (0), days, weeks or years (1 to 3)."""
    if not isinstance(season, str | dt.timedelta):
        return checks.number("a season", season, 2, 1e9), 0
    try:
        span = Frequency(season)
    except ValueError:
        raise ValueError(
            f"a season must be a number of rows, or a duration such as 'D' or 'W', not {season!r}"
        ) from None
    unit = 3 if span.months else 1 if span.step % CYCLES[1].step else 2
    return span.step / CYCLES[unit - 1].step, unit


class Auto(Forecaster):
    """Forecasts, intervals and filled gaps for any feed, with nothing to choose.

    It finds the seasons, uses the other channels and any inputs where they help, and follows the feed's
    volatility. Channels and inputs may appear at any row. A missing input keeps its last value.

    Parameters
    ----------
    seasons
        "auto", or up to three: each a number of rows, or a duration such as "D" or "W".
    freq
        "infer" takes the step from the times, if there are any, and no time ever stops it. A period such as
        "15min" or "B" is a grid, on which a repeated or late time is refused. None is one step for each row.

    Examples
    --------
    >>> model = Auto()
    >>> model.learn_many([[3.0, 5.0, 4.0, 9.0, 8.0, 1.0, 2.0][t % 7] for t in range(700)])
    >>> model.seasons, [round(value) for value in model.forecast(7)]
    ((7,), [3, 5, 4, 9, 8, 1, 2])
    """

    _family, _holds_inputs, _extra_planes = kernel.FAMILY, True, kernel.FLOOR + 1

    def __init__(self, seasons: Any = "auto", freq: Any = "infer") -> None:
        self._settings = {}
        self._set_freq(freq)
        self._asked = seasons
        if not (isinstance(seasons, str) and seasons == "auto"):
            given = seasons if isinstance(seasons, tuple | list | np.ndarray) else () if seasons is None else (seasons,)
            self._asked = tuple(
                plain_freq(season.item() if isinstance(season, np.number) else season) for season in given
            )
            if len(self._asked) > f.SEASONS:
                raise ValueError(f"there can be {f.SEASONS} seasons at most, not {len(self._asked)}")
        self._wanted = [] if self._asked == "auto" else [_wanted(season) for season in self._asked]
        if freq is None and any(unit for _, unit in self._wanted):
            raise ValueError("a season that is a duration needs a freq")
        self._start((), (), ("grow", "grow"))

    def _arguments(self) -> dict[str, Any]:
        return {"seasons": self._asked, "freq": self.freq}

    def _get_params(self) -> dict[str, Any]:
        return self._arguments()

    @property
    def seasons(self) -> tuple[float, ...]:
        """Those in use, in rows. One of the calendar's is in use once it has been seen to help."""
        return tuple(sorted(int(rows) if rows == int(rows) else float(rows) for rows in seasons_in_use(self._state)))

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        n, k = len(channels), len(inputs)
        check_size(n * f.BANDS * (f.INPUTS + f.INPUT_EACH * k + 8.0) ** 2)
        features = [*range(f.INPUTS), *itertools.product(range(f.INPUT_EACH), range(k))]
        partners = range(min(n, f.PARTNERS))

        def each(*parts: Any) -> list[Any]:
            return [*itertools.product(*(range(part) if isinstance(part, int) else part for part in parts))]

        axes: dict[str, Any] = {
            "channel": n,
            "input": k,
            "knot": self._extra_planes,
            "partner": len(partners),
        }
        axes |= {"column": [*features, "y"], "example": [*features, *(("note", i) for i in range(f.NOTES))]}
        axes |= {"pending": n * f.EXAMPLES, "band": n * f.BANDS, "band_row": each(n * f.BANDS, features)}
        axes |= {"profile": n * f.PROFILES_EACH, "group": n * f.GROUPS, "fill_row": n * f.GROUPS * f.FILL_ROWS}
        axes |= {
            "lead": each(3, partners),
            "joint_row": each(2, partners),
            "long": max(len(features) + f.NOTES, 3 * len(partners)) + 4,
        }
        state = Packed(AutoState.layout, axes)
        state["automatic"], state["last"] = self._asked == "auto", np.nan
        state["calendar"] = np.nan, *(self._first_clock.grid.cycles() if self._first_clock.grid else (0, 0, 0))
        state["wanted"][: len(self._wanted)] = np.reshape(self._wanted, (-1, 2))
        state["information"][:, : f.INPUTS] = RIDGE[1]
        state["information"][:: f.BANDS, : f.INPUTS] = RIDGE[0]
        for name in "own", "upcoming", "pending":  # the inputs' values at the start, which new ones do not have
            state[name][:, len(features) - k : len(features)] = np.nan
        state["ladders"][:, : len(FIRST_LADDER)], state["ladders"][:, offset_of(Ladder, "fill_error")] = (
            FIRST_LADDER,
            1.0,
        )
        state["ladders"][:, offset_of(Ladder, "std")] = math.sqrt(FIRST_LADDER @ VARIANCE @ FIRST_LADDER)
        state["fills"][:: f.FILL_ROWS, : f.CLUES], state["lead_information"], state["joint_information"] = (
            FILL_RIDGE,
            LEAD_RIDGE,
            JOINT_RIDGE,
        )
        return state

    def _forecast_planes(self, inputs: Array, planes: int) -> Array:
        """If the clocks change on the way, the seasons follow them."""
        grid, dress = self._clock.grid, self._clock.dress
        if (
            dress
            and isinstance(dress.zone, str)
            and grid
            and grid.intraday
            and self.freq is not None
            and (latest := self._latest_time())
        ):
            first = latest.utc + (latest.since + 1) * grid.step
            if next_change(dress.zone, first) <= first + len(inputs) * grid.step:
                steps = np.arange(len(inputs))
                moved = positions(grid, Times(np.full(len(steps), first), steps, dress), steps) - steps
                inputs = np.c_[inputs, np.round(moved - moved[0])]
        return super()._forecast_planes(inputs, planes)

    def _covariances_later(self, inputs: Array, std: Array) -> Callable[[], Array]:
        factor = (
            self._state["joint_information"][0].copy(),
            self._state["joint_triangle"][: self._state.sizes["partner"]].copy(),
        )

        def covariances() -> Array:
            check_size(float(std.size) * std.shape[1], "the horizon")
            finite, diagonal = np.where(np.isinf(std), 0.0, std), np.arange(std.shape[1])
            cov = correlations(*factor, std.shape[1]) * finite[:, :, None] * finite[:, None, :]
            cov[:, diagonal, diagonal] = std**2
            return cov

        return covariances

    def _scores(self, inputs: Array, count: int, rng: np.random.Generator) -> Array:
        """Each row keeps as much of the error before it as the growth of the errors suggests."""
        state, n = self._state, self._y.size
        root = triangle(np.linalg.cholesky(correlations(state["joint_information"][0], state["joint_triangle"], n)).T)
        record = state["record"].reshape(n, f.BANDS, -1)
        memory = np.clip(
            1
            - (
                record[:, 0, offset_of(Band, "error")]
                / np.maximum(record[:, :, offset_of(Band, "error")].max(axis=1), 1e-300)
            )
            ** 2,
            0,
            1,
        )
        scores, variance = rng.standard_normal((count, len(inputs), n)) @ root, np.ones(n)
        for t in range(1, len(inputs)):
            kept, variance = memory * variance, memory * variance + 1
            scores[:, t] = (np.sqrt(kept) * scores[:, t - 1] + scores[:, t]) / np.sqrt(variance)
        return scores

    def _outlook(self, inputs: Array) -> Outlook:
        raise TypeError(
            "Auto is not a linear system, so it has no news and no distribution for a past period: use smooth"
        )

    def _hindsight(self, laid: Laid) -> tuple[Array, Array]:
        return both_ways(self._state, self._allocate(self.names, self._x.names), laid)

    def _headlines(self) -> list[str]:
        found, grid = [], self._clock.grid if self.freq is not None else None
        for rows in self.seasons:
            named = [
                name
                for name, cycle in zip(("a day", "a week", "a year"), grid.cycles() if grid else (), strict=False)
                if cycle == rows
            ]
            found.append(f"{rows:g} rows" + "".join(f" ({name})" for name in named))
        lines = ["Auto", f"Seasons: {', '.join(found) or 'none found'}."]
        if any(unit for _, unit in self._wanted) and not grid:
            lines.append("Seasons that are durations are waiting for the rows' times.")
        return lines

    def _parameters(self) -> Iterable[Parameter]:
        return effects(self._state, self.names, self._x.names)
