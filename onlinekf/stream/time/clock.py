"""How the times of rows become steps of a model."""

import copy
import datetime as dt
import math
import statistics
import warnings
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...runtime.pointers import Array
from .calendar import Frequency, weekday
from .hours import Hours
from .stamps import DAY, EPOCH, MICROSECOND, Dress, Times, offsets

MAX_JUMP = 100_000  # periods, on a grid that was given
LONGEST_GAP = 1000  # rows, on one that was inferred: a longer gap counts as this long
_SAMPLE = 24  # the step is inferred from this many intervals, and again when so many in a row do not fit it
_UNEVEN = 0.12
_ADVICE = (
    "yet each row is one step: give the model a freq, such as 'h' or 'infer', "
    "to put the rows in order and make skipped periods gaps"
)
_ROUND = [unit * count for unit in (1e6, 6e7) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
_ROUND += [36e8 * count for count in (1, 2, 3, 4, 6, 8, 12, 24, 48, 168, 336)]
_ROUND += [1e3 * count for count in (1, 10, 20, 50, 100, 200, 250, 500)]

Stamp = tuple[float, float]  # in UTC, and on the local clock


class Latest(NamedTuple):
    """The latest time that a model was given, and how many rows it has learnt since."""

    utc: Any
    local: Any
    since: Any


class Plan(NamedTuple):
    """Where a table's rows go among the steps."""

    clock: "Clock"  # as it stands afterwards
    times: Times  # in the order of learning
    order: Array | None  # of the table's rows, if that is not as they came
    steps: Array  # from the row before; the time since, for a clock that measures it
    grids: list[tuple[int, Frequency | None]]  # from which of the rows each grid holds

    @property
    def counts(self) -> Array:
        """How many of the model's rows each stands for: itself, and the gap before it."""
        return np.ones(len(self.steps), int) if self.clock.rule == "elapsed" else self.steps.astype(int)


def _business_side(dates: list[dt.datetime]) -> str:
    """ "E" if these are the last business days of their months, "S" if the first, and else ""."""
    days = np.array(dates, "datetime64[D]")
    months = days.astype("datetime64[M]")
    for side, edge, roll in ("E", months + 1 - np.timedelta64(1, "D"), "backward"), ("S", months, "forward"):
        if (days == np.busday_offset(edge, 0, roll)).all() and (days != edge).any():  # type: ignore[call-overload]
            return side
    return ""


def guess(stamps: list[Stamp], numeric: bool) -> Frequency | None:
    """The grid that these times are most plainly on."""
    pairs = [(a, b) for a, b in zip(stamps, stamps[1:], strict=False) if b[0] > a[0]]
    spans = sorted(b[1] - a[1] if b[0] - a[0] > 0.9 * DAY else b[0] - a[0] for a, b in pairs)
    if not spans:
        return None
    low = spans[len(spans) // 4]
    exact = spans[0] >= low / 4 and all(abs(span / spans[0] - round(span / spans[0])) < 1e-6 for span in spans)
    step = spans[0] if exact else statistics.fmean(span for span in spans if 0.6 * low <= span < 1.75 * low)
    if numeric:
        return Frequency(float(f"{step:.{9 if exact else 2}g}"))
    for months, name in (1, "M"), (2, "2M"), (3, "Q"), (4, "4M"), (6, "6M"), (12, "Y"):
        if abs(step / DAY - 30.44 * months) < 3:
            dates = [EPOCH + local * MICROSECOND for _, local in stamps]
            if side := _business_side(dates):
                return Frequency(f"{name[:-1]}B{name[-1]}{side}")
            monthly = any(len({(date + dt.timedelta(shift)).day for date in dates}) == 1 for shift in (0, 1))
            if monthly or not exact:
                return Frequency(name)
    nearest = min(_ROUND, key=lambda span: abs(math.log(span / step)))
    step = nearest if not exact and abs(nearest / step - 1) < 0.15 else step
    days = [weekday(local) for _, local in stamps]
    weekend_skipped = any(weekday(b[1]) < weekday(a[1]) for a, b in pairs) and max(days) < 5
    if weekend_skipped and (step == DAY or days == [4, 0] and step == 3 * DAY):
        return Frequency("B")
    return Frequency(max(1, round(step)) * MICROSECOND)


def _may_be_autumn(local: float, dress: Dress) -> bool:
    """Whether this could be the hour that comes twice on a clock with no zone, early on a Sunday."""
    return dress.zone is None and dress.style == "datetime" and weekday(local) == 6 and 36e8 <= local % DAY < 4 * 36e8


class Clock:
    """A model's `freq`, and what it has learnt of its times. `plan` changes a copy, so a clock can be shared.

    Its `rule` is "grid" for a given `freq`, "infer", "rows" for one step a row, or "elapsed" for a model in
    continuous time. Under the last three, `grid` is inferred.
    """

    hours: Hours | None = None

    def __init__(self, freq: Any, elapsed: bool = False) -> None:
        self.rule = ("elapsed" if elapsed else "rows") if freq is None else "infer" if freq == "infer" else "grid"
        self.grid = Frequency(freq) if self.rule == "grid" else None
        self.dress: Dress | None = None
        self.sample: list[Stamp] | None = [] if self.rule in ("rows", "infer") else None  # None once settled
        self.misfits, self.warned = 0, False

    @classmethod
    def inferring(cls, grid: Frequency | None) -> "Clock":
        """One that starts from a grid, if that is known."""
        clock = cls("infer")
        clock.grid, clock.sample = grid, None if grid else []
        return clock

    def dump(self) -> dict[str, Any]:
        found = {"grid": self.grid and self.grid.freq, "dress": self.dress and tuple(self.dress)}
        return found | {
            "rule": self.rule,
            "sample": copy.copy(self.sample),
            "misfits": self.misfits,
            "warned": self.warned,
            "hours": self.hours and tuple(self.hours),
        }

    def restored(self, state: dict[str, Any]) -> "Clock":
        clock = copy.copy(self)
        vars(clock).update({name: state[name] for name in ("rule", "sample", "misfits", "warned")})
        clock.grid, clock.dress = state["grid"] and Frequency(state["grid"]), state["dress"] and Dress(*state["dress"])
        clock.hours = Hours(*state["hours"]) if state.get("hours") else None
        return clock

    @property
    def unit(self) -> float:
        """Of elapsed time: a second, unless times are plain numbers."""
        return 1.0 if self.dress and self.dress.style == "number" else 1e6

    def steps(self, before: Any, now: Any) -> tuple[Any, Any]:
        """The periods from one stamp to another, and whether that is plainly one. Stamps may hold arrays."""
        grid = self.grid
        assert grid
        if self.rule == "grid" or not grid.even:
            steps = grid.count(*now) - grid.count(*before)
            return steps, (steps == 1) & (self.rule == "grid" or not grid.weekdays or weekday(now[1]) < 5)
        share = (now[0] - before[0] if grid.intraday else now[1] - before[1]) / grid.step
        return (share + 0.5) // 1, abs(share - 1) < (_UNEVEN if self.rule == "rows" else 0.5)

    def _warn(self, message: str) -> None:
        if not self.warned:
            warnings.warn(message, stacklevel=6)
        self.warned = True

    def _confirms_grid(self, before: Stamp, now: Stamp) -> bool:
        """Is this exactly one period, so that a new guess would say nothing new?"""
        if not (grid := self.grid):
            return False
        if grid.even:
            return now[0] - before[0] == grid.step
        then, date = EPOCH + before[1] * MICROSECOND, EPOCH + now[1] * MICROSECOND
        months = 12 * (date.year - then.year) + date.month - then.month
        return months == grid.months > 0 and date.day == then.day and "B" not in grid.freq

    def advance(self, before: Stamp, now: Stamp, numeric: bool) -> tuple[float, bool]:
        """`steps` for one row, which may change this very clock."""
        if self.grid and self.grid.weekdays and weekday(now[1]) > 4:
            self.grid = Frequency("D")
        if self.sample is not None:
            self.sample = sample = [*(self.sample or [before]), now]
            if not self._confirms_grid(before, now):
                self.grid = guess(sample, numeric) or self.grid
                if (
                    self.rule == "rows"
                    and self.grid
                    and not self.steps(np.array(sample[:-1]).T, np.array(sample[1:]).T)[1].all()
                ):
                    return 1.0, False
            self.sample = None if len(sample) > _SAMPLE and self.grid else sample[-_SAMPLE - 1 :]
        steps, plain = self.steps(before, now) if self.grid else (1.0, False)
        if self.rule == "infer":
            self._note_hours(before[1], now[1], steps)
        self.misfits = 0 if plain or self.sample is not None else self.misfits + 1
        if self.misfits == _SAMPLE:
            self.sample, self.misfits = [], 0
        return steps, plain

    def _note_hours(self, then: float, now: float, steps: float) -> None:
        if not (self.hours and self.grid and self.hours.step == self.grid.step):
            self.hours = Hours.starting(self.grid, then)
        if self.hours and steps > 1:
            self.hours = self.hours.after_gap(then, now)

    def open_steps(self, latest: Latest | None, count: int) -> Array | None:
        """How many periods ahead the next rows are, if the feed closes on the way; else None."""
        if not (latest and count and self.hours) or (pattern := self.hours.open_periods(latest.local)) is None:
            return None
        reach = (count // int(pattern.sum()) + 2) * len(pattern)
        times = self.coming(latest, np.arange(1, reach + 1))
        assert times
        steps = 1 + np.flatnonzero(self.hours.is_open(pattern, times.local))[:count]
        return None if steps[-1] == count else steps

    def _check_kind(self, dress: Dress) -> None:
        numeric, old = dress.style == "number", self.dress
        if self.rule == "grid" and self.grid and self.grid.numeric != numeric:
            needed = "times that are plain numbers" if self.grid.numeric else "dates"
            raise InputError(f"freq={self.grid.freq!r} needs {needed}")
        if old and (numeric, dress.zone is None) != (old.style == "number", old.zone is None):
            kinds = [
                "numbers" if d.style == "number" else f"dates with{'out' * (d.zone is None)} a zone"
                for d in (dress, old)
            ]
            if self.rule != "rows":
                raise InputError(f"these times are {kinds[0]}, and the earlier ones were {kinds[1]}")
            self._warn(f"the times have turned to {kinds[0]}, yet each row is one step: see freq")

    def _meeting(self, dress: Dress) -> "Clock":
        """A copy that has checked and noted the kind of these times."""
        clock = copy.copy(self)
        clock._check_kind(dress)
        clock.dress = (
            dress if dress.backend or not self.dress else self.dress._replace(style=dress.style, zone=dress.zone)
        )
        return clock

    def plan_keys(self, times: Times, latest: Latest, first: Array) -> Plan:
        """Steps for many keys on this one clock, with nothing refused. Each key's rows are together and in order.

        `first` marks each key's first row, where the arrays of `latest` apply. They are NaN for a new key.
        """
        clock = self._meeting(times.dress)
        new = first & np.isnan(latest.utc)
        before = [
            np.where(new, now, np.where(first, old, np.roll(now, 1)))
            for old, now in zip(latest, times[:2], strict=False)
        ]
        if self.rule == "elapsed":
            steps = (times.utc - before[0]) / clock.unit
        elif self.rule == "grid":
            steps = clock.steps(before, times[:2])[0]
        else:
            clock._survey(before, times, first, np.flatnonzero(~new))
            return Plan(clock, times, None, np.ones(len(first)), [(0, None)])
        return Plan(
            clock, times, None, np.where(new, 1.0, steps - np.where(first, latest.since, 0.0)), [(0, self.grid)]
        )

    def _survey(self, before: list[Array], times: Times, first: Array, later: Array) -> None:
        """Infer the step from one key, and warn if the `later` rows of any are off it."""
        if self.warned or not len(later):
            return
        start, sure = later[0], self.sample is None
        if not sure:
            stop = start + 1 + int(np.r_[first[start + 1 : start + _SAMPLE], True].argmax())
            stamps = [
                (before[0][start], before[1][start]),
                *zip(times.utc[start:stop], times.local[start:stop], strict=True),
            ]
            self.grid, sure = guess(stamps, times.dress.style == "number") or self.grid, len(stamps) > 7
            self.sample = None if sure and self.grid else []
        odd = ~self.steps(before, times[:2])[1] if sure and self.grid else times.utc <= before[0]
        if odd[later].any():
            self._warn(f"a key's dates are uneven at {times.take(later[odd[later]][:1]).labels()[0]}, {_ADVICE}")

    def plan(self, times: Times, latest: Latest | None) -> Plan:
        """Place rows after the latest. Raises if they cannot be placed."""
        clock, order = self._meeting(times.dress), None
        if self.rule != "rows" and (times.utc[1:] < times.utc[:-1]).any():
            times = times.take(order := np.argsort(times.utc, kind="stable"))
        first = latest or Latest(times.utc[0], times.local[0], 0.0)
        before = np.concatenate([[first.utc], times.utc[:-1]]), np.concatenate([[first.local], times.local[:-1]])
        grids = [(0, self.grid)]
        if self.rule == "elapsed":
            steps = (times.utc - before[0]) / clock.unit
        elif self.rule == "grid":
            steps = clock.steps(before, times[:2])[0].astype(float)
        else:
            steps = clock._walk(before, times, int(latest is None), first.since, grids)
        if self.rule in ("grid", "elapsed"):
            steps[0] = steps[0] - first.since if latest else 1.0
            for row in np.flatnonzero(self.misplaced(steps))[:1]:
                raise self.refusal(steps[row], times.take([row]))
        return Plan(clock, times, order, steps, grids)

    def misplaced(self, steps: Array) -> Array:
        """Which rows are late, or too far ahead."""
        return steps < 0 if self.rule == "elapsed" else (steps < 1) | (steps > MAX_JUMP)

    def refusal(self, steps: float, time: Times) -> InputError:
        if steps > 0:
            return InputError(
                f"the time {time.labels()[0]} jumps {steps:,.0f} periods ahead, and the limit is {MAX_JUMP:,}"
            )
        return InputError(
            f"the time {time.labels()[0]} is repeated or late: its period has been learnt already. Wrap the model in a "
            "Nowcaster to take late values and revisions"
        )

    def _walk(self, before: tuple[Array, Array], times: Times, row: int, since: float, grids: list[Any]) -> Array:
        """Infer row by row, so that no row's step depends on a later time; but pass at once over plain rows."""
        count, numeric = len(times.utc), times.dress.style == "number"
        steps, odd, odd_under = np.ones(count), np.zeros(0, int), None
        while row < count and not (self.rule == "rows" and self.warned and self.sample is None):
            if self.sample is None and not self.misfits:
                if odd_under is not self.grid:
                    odd, odd_under = np.append(np.flatnonzero(~self.steps(before, times[:2])[1]), count), self.grid
                if (row := int(odd[np.searchsorted(odd, row)])) == count:
                    break
            then, now = (float(before[0][row]), float(before[1][row])), (float(times.utc[row]), float(times.local[row]))
            if row == 0 and since and self.grid:  # rows with no time have come between
                moved = self.grid.after(*then, np.array([since]), times.dress)
                then, self.sample = (float(moved.utc[0]), float(moved.local[0])), self.sample and []
            found, plain = self.advance(then, now, numeric)
            if self.rule == "infer":
                steps[row] = min(max(found, 1.0), LONGEST_GAP)
                if now[0] == then[0] and not _may_be_autumn(now[1], times.dress):
                    self._warn(
                        f"the time {times.take([row]).labels()[0]} is repeated, and each of its rows is learnt as one "
                        "step: sum or average them, or give each feed its own key in a Bank"
                    )
                if now[0] < then[0] - 36e8 * (times.dress.zone is None and not numeric):  # not just the autumn's hour
                    self._warn(
                        f"the time {times.take([row]).labels()[0]} is late, and is learnt as the next row. Wrap the "
                        "model in a Nowcaster to take late values and revisions"
                    )
            elif not plain:
                how = "go backwards" if now[0] < then[0] else "repeat" if now[0] == then[0] else "are uneven"
                self._warn(f"the dates {how} at {times.take([row]).labels()[0]}, {_ADVICE}")
            if self.grid is not grids[-1][1]:
                grids.append((row, self.grid))
            row += 1
        return steps

    def coming(self, latest: Latest, ahead: Array) -> Times | None:
        """The times of the rows so far ahead, if they can be known."""
        dress = self.dress or Dress()
        grid = Frequency(1 if dress.style == "number" else "s") if self.rule == "elapsed" else self.grid
        return grid.after(*latest[:2], latest.since + ahead, dress) if grid else None

    def horizon(self, duration: Any, latest: Latest | None) -> int:
        """A duration in rows."""
        grid = Frequency("s") if self.rule == "elapsed" else self.grid
        try:
            span = Frequency(duration)
        except ValueError:
            raise ValueError(
                f"horizon must be a number of rows, or a duration such as '36h', not {duration!r}"
            ) from None
        if not grid or grid.numeric:
            raise ValueError(f"a horizon of {duration!r} needs a freq, or dates from which to infer one")
        if grid.even and span.even or latest is None:
            return math.ceil(grid.rows_in(span))
        dress = self.dress or Dress()
        now = grid.after(*latest[:2], np.array([latest.since]), dress)
        end = span.after(now.utc[0], now.local[0], np.ones(1), dress)
        return max(1, int((grid.count(*end[:2]) - grid.count(*now[:2]))[0]))


def positions(grid: Frequency, times: Times, ahead: Any) -> Array:
    """Where the rows so many periods after these times stand on the local clock, in rows."""
    if not grid.intraday or grid.numeric:
        return (times.local / grid.step if grid.even else grid.count(*times[:2])) + ahead
    utc = times.utc + ahead * grid.step
    named = isinstance(times.dress.zone, str)
    return (utc + (offsets(times.dress.zone, utc) if named else times.local - times.utc)) / grid.step
