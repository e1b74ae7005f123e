"""Holidays as a user gives them, and as the bits that the kernels read."""

import datetime as dt
import functools
import warnings
from typing import Any

import numpy as np

from ...runtime.pointers import Array
from ...stream.time.stamps import to_datetime

Holidays = str | tuple[dt.date, ...] | None
_YEARS = range(1970, 2100)  # for which a country's are looked up
_WORD = 32
_FIRST_DAY = dt.date(1970, 1, 1).toordinal()


def plain_holidays(given: Any) -> Holidays:
    """A country's code as it is, and any collection of dates as a sorted tuple."""
    if given is None or isinstance(given, str):
        return given
    if getattr(given, "country", None) and not len(given):  # the holidays package lists a year only once asked
        return "-".join(filter(None, [given.country, given.subdiv]))
    try:
        return tuple(sorted({to_datetime(day).date() for day in given}))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"holidays must be a code such as 'DE' or 'US-NY', or a collection of dates: {error}"
        ) from None


def _of_country(code: str) -> list[dt.date]:
    try:
        import holidays
    except ImportError:
        raise ImportError(f"holidays={code!r} needs the holidays package: pip install holidays") from None
    country, _, region = code.partition("-")
    try:
        with warnings.catch_warnings(action="ignore"):  # of years that a lunar calendar's tables do not reach
            return list(holidays.country_holidays(country.upper(), subdiv=region.upper() or None, years=_YEARS))
    except NotImplementedError as error:
        raise ValueError(
            f"holidays must be a code such as 'DE' or 'US-NY', or a collection of dates, not {code!r}: {error}"
        ) from None


@functools.lru_cache(32)
def holiday_bits(given: Holidays) -> Array:
    """The first day's number, and then a bit for each day from that one on."""
    dates = _of_country(given) if isinstance(given, str) else given
    if not dates:
        return np.zeros(0)
    days = np.array([date.toordinal() - _FIRST_DAY for date in dates])
    word, bit = np.divmod(days - days.min(), _WORD)
    return np.r_[days.min(), np.bincount(word, 2.0**bit)]
