"""The date of a row, from its position. Days count from 1 January 1970."""

import math

from ...runtime.jit import inline, kernel
from .layout import DAY, WEEK, Events, Seasons

ORDINARY = -1  # a day that is no holiday, and is beside none
HOLIDAY, EVE, MORROW = range(3)
_FROM_END = 4  # days of the month that are counted from its end too
_LONGEST_MONTH = 31


@inline
def has_days(seasons: Seasons) -> bool:
    """Whether rows have dates, and are no longer than a day."""
    return seasons.dated == 1.0 and seasons.calendar[DAY] >= 1.0


@inline
def _weekdays_only(seasons: Seasons) -> bool:
    return seasons.calendar[WEEK] == 5.0 * seasons.calendar[DAY]


@inline
def day_at(seasons: Seasons, position: float) -> int:
    count = int(math.floor((position - seasons.slip + seasons.lateness) / seasons.calendar[DAY] + 1e-7))
    return 7 * (count // 5) + count % 5 - 3 if _weekdays_only(seasons) else count  # weekdays count from a Monday


@inline
def _is_holiday(events: Events, day: int) -> bool:
    since = day - int(events.holidays[0])
    return 0 <= since < 32 * (events.holiday_words - 1) and int(events.holidays[1 + since // 32]) >> since % 32 & 1 == 1


@kernel
def holiday_kind(events: Events, seasons: Seasons, position: float) -> int:
    if not (events.holiday_words and has_days(seasons)):
        return ORDINARY
    day = day_at(seasons, position)
    if _is_holiday(events, day):
        return HOLIDAY
    return EVE if _is_holiday(events, day + 1) else MORROW if _is_holiday(events, day - 1) else ORDINARY


@inline
def _day_of_month(day: int) -> int:
    """From 0, by the Gregorian calendar's cycle of 400 years, in years that start in March."""
    of_era = (day + 719_468) % 146_097
    year = (of_era - of_era // 1460 + of_era // 36_524 - of_era // 146_096) // 365
    of_year = of_era - (365 * year + year // 4 - year // 100)
    return of_year - (153 * ((5 * of_year + 2) // 153) + 2) // 5


@inline
def _weekdays_before(day: int) -> int:
    return 5 * ((day + 3) // 7) + min(5, (day + 3) % 7)


@kernel
def month_places(seasons: Seasons, position: float) -> tuple[int, int]:
    """A daily row's two places among the month's days: from the start, and from the end. -1 is none."""
    if not (has_days(seasons) and seasons.calendar[DAY] == 1.0 and seasons.automatic):
        return -1, -1
    day = day_at(seasons, position)
    first = day - _day_of_month(day)
    next_first = first + _LONGEST_MONTH - _day_of_month(first + _LONGEST_MONTH)
    if _weekdays_only(seasons):
        day, first, next_first = _weekdays_before(day), _weekdays_before(first), _weekdays_before(next_first)
    left = next_first - day - 1
    return day - first, _LONGEST_MONTH + left if 0 <= left < _FROM_END else -1
