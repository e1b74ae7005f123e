"""`Auto`: a forecaster that needs no settings."""

import datetime as dt
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ... import checks
from ...linalg.factors import triangle
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from ...stream.explanation import Explanation
from ...stream.forecaster import Forecaster, Outlook
from ...stream.interface.types import Date, Freq, Horizon, RowLike, TableLike, Values
from ...stream.layout import Laid
from ...stream.summary import Parameter
from ...stream.tables import Names
from ...stream.time.calendar import CYCLES, Frequency, cycle_name, describe_seasons, plain_freq
from ...stream.time.clock import positions
from ...stream.time.stamps import Times, next_change
from . import kernel
from .allocation import PLANES, allocate
from .findings import correlations, effects, seasons_in_use, shock_factors, split_forecast
from .forecasting import EXPLAINED_PLANES
from .holidays import holiday_bits, plain_holidays
from .layout import Channel
from .panel.layout import SEASONS, YOUTH
from .panel.weights import weights_address
from .smoothing.fillers import fill_gaps

SeasonLength = float | str | dt.timedelta
_PART_NAMES = {"a day": "daily", "a week": "weekly", "a year": "yearly"}
_MEMORY_HORIZON = 72  # rows by which the growth of the errors is judged
_LONGEST_SMOOTHED = 1500  # rows of a season over which `explain` smooths the trend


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


def _plain_seasons(seasons: Any) -> Any:
    """The word "auto", or a tuple that can be saved."""
    if isinstance(seasons, str) and seasons == "auto":
        return seasons
    given = seasons if isinstance(seasons, tuple | list | np.ndarray) else () if seasons is None else (seasons,)
    if len(given) > SEASONS:
        raise ValueError(f"there can be {SEASONS} seasons at most, not {len(given)}")
    return tuple(plain_freq(season.item() if isinstance(season, np.number) else season) for season in given)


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
    holidays
        A country or a region, such as "DE" or "US-NY", or a collection of dates.

    Examples
    --------
    >>> model = Auto()
    >>> model.learn_many([[3.0, 5.0, 4.0, 9.0, 8.0, 1.0, 2.0][t % 7] for t in range(700)])
    >>> model.seasons, [round(value) for value in model.forecast(7)]
    ((7,), [3, 5, 4, 9, 8, 1, 2])
    """

    _family = kernel.FAMILY
    _holds_inputs = True
    _skips_closed_times = True
    _extra_planes = PLANES

    def __init__(
        self,
        seasons: SeasonLength | Sequence[SeasonLength] | Array | None = "auto",
        freq: Freq = "infer",
        holidays: str | Iterable[Date] | None = None,
    ) -> None:
        self._settings = {}
        self._set_freq(freq)
        self._asked = _plain_seasons(seasons)
        self._wanted = [] if self._asked == "auto" else [_wanted(season) for season in self._asked]
        if freq is None and any(unit for _, unit in self._wanted):
            raise ValueError("a season that is a duration needs a freq")
        self.holidays = plain_holidays(holidays)
        if self.holidays and freq is None:
            raise ValueError("holidays need the rows' dates, and so a freq")
        self._start((), (), ("grow", "grow"))

    def _argument(self, name: str) -> Any:
        return self._asked if name == "seasons" else getattr(self, name)

    @property
    def seasons(self) -> tuple[float, ...]:
        """Those in use, in rows. One of the calendar's is in use once it has been seen to help."""
        return tuple(sorted(int(rows) if rows == int(rows) else float(rows) for rows in seasons_in_use(self._state)))

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        grown = hasattr(self, "_state") and not self._state.sizes["row_limit"]
        return self._blank(channels, inputs, young=not grown)

    def _allocate_grown(self, channels: Names, inputs: Names) -> Packed:
        return self._blank(channels, inputs, young=False)

    def _allocate_for(self, saved: dict[str, Any]) -> Packed:
        channels, inputs = saved["names"]
        return self._blank(channels, inputs, young=np.shape(saved["fields"]["history"])[-1] == YOUTH)

    def _blank(self, channels: Names, inputs: Names, young: bool) -> Packed:
        young = young and len(channels) < 2 and not inputs
        state = allocate(len(channels), len(inputs), young, weights_address(), holiday_bits(self.holidays))
        state["automatic"] = self._asked == "auto"
        state["calendar"][1:] = self._first_clock.grid.cycles() if self._first_clock.grid else 0.0
        state["wanted"][: len(self._wanted)] = np.reshape(self._wanted, (-1, 2))
        return state

    def _upgrade(self, state: Packed, version: int) -> None:
        """Format 2 had the regressions alone. An empty panel forecasts no change, against which they have a record."""
        if version < 3:
            channels = Channel(state["channel"])
            channels.input_offset = channels.panel_next = state["asleep"] = 0.0
            state["flags"] = np.isnan(state["last"]) | np.isin(state["last"], (0, 1))
        if not state["asleep"] and state.sizes["row_limit"]:
            raise ValueError("the regressions are awake, and have no room")

    def explain(self, horizon: Horizon = 24, xs: TableLike | None = None) -> Explanation:
        """The forecast, split into the level, the trend, each season, the calendar and the inputs."""
        inputs = self._future(horizon, xs)
        labels = {rows: _PART_NAMES.get(cycle_name(rows, self._grid()), f"season_{rows:g}") for rows in self.seasons}
        beyond = min(_LONGEST_SMOOTHED, 2 * math.ceil(min(labels, default=0)))  # so that the trend can be smoothed
        steps = self._open_steps(len(inputs))
        rows = np.arange(len(inputs)) if steps is None else steps - 1
        periods = np.repeat(inputs, np.diff(rows, prepend=-1), axis=0)
        held = np.repeat(inputs[-1:], beyond, axis=0)
        planes = self._forecast_planes(np.vstack([periods, held]), EXPLAINED_PLANES)
        parts = {name: part[rows] for name, part in split_forecast(self._state, planes, len(periods), labels).items()}
        return Explanation(parts, planes[0, rows], self.names, *self._timeline(len(inputs))())

    def predict_one(self, x: RowLike = None) -> Values:
        """The next row, given its inputs. If the feed is about to close, that is the first after it opens."""
        if (hours := self._clock.hours) is None or not hours.rows or self._open_steps(1) is None:
            return Forecaster.predict_one(self, x)
        return self.forecast(1, None if x is None else [x])[0]

    def _grid(self) -> Frequency | None:
        return None if self.freq is None else self._clock.grid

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
        factors = shock_factors(self._state)

        def covariances() -> Array:
            check_size(float(std.size) * std.shape[1], "the horizon")
            finite, diagonal = np.where(np.isinf(std), 0.0, std), np.arange(std.shape[1])
            cov = correlations(factors, std.shape[1]) * finite[:, :, None] * finite[:, None, :]
            cov[:, diagonal, diagonal] = std**2
            return cov

        return covariances

    def _scores(self, inputs: Array, count: int, rng: np.random.Generator) -> Array:
        """Each row keeps as much of the error before it as the growth of the errors suggests."""
        n = self._y.size
        root = triangle(np.linalg.cholesky(correlations(shock_factors(self._state), n)).T)
        std = self._forecast_planes(np.full((_MEMORY_HORIZON, inputs.shape[1]), np.nan), 2)[1]
        with np.errstate(invalid="ignore"):
            memory = np.clip(np.nan_to_num(1 - (std[0] / std[-_MEMORY_HORIZON // 2 :].mean(axis=0)) ** 2), 0, 1)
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
        return fill_gaps(self._state, self._allocate_grown(self.names, self._x.names), laid)

    def _headlines(self) -> list[str]:
        lines = ["Auto", f"Seasons: {describe_seasons(self.seasons, self._grid())}."]
        if (self.holidays or any(unit for _, unit in self._wanted)) and not self._clock.grid:
            lines.append("Holidays, and seasons that are durations, are waiting for the rows' times.")
        return lines

    def _parameters(self) -> Iterable[Parameter]:
        return effects(self._state, self.names, self._x.names)
