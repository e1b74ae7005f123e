"""When a live feed has been quiet for too long, by the wall clock. A `Monitor` cannot tell, as no row reaches it."""

import datetime as dt
import math
import time
from collections.abc import Iterable
from typing import Any

from ..stream.time.calendar import Frequency

_LEAST_SECONDS, _STEPS = 3.0, 8  # the shortest silence, unless one is given
_ARRIVALS = 20  # that show a rhythm
_MARGIN = 1.5  # over the longest wait so far


class Rhythm:
    """One feed's. `latest` is its latest row's time."""

    def __init__(self) -> None:
        self.latest: Any = None
        self._heard, self._overdue = time.monotonic(), False
        self._instant, self._longest_gap = math.nan, 0.0  # of the latest row with a value, and between such rows
        self._arrivals, self._waited, self._longest_wait = 0, 0.0, 0.0

    def note(self, latest: Any, instants: Iterable[float], paced: bool = False) -> None:
        """Rows have come. `instants` are the seconds of those with values. A backlog is not `paced`."""
        now, outage = time.monotonic(), self._overdue
        for instant in instants:
            if instant - self._instant > self._longest_gap and not outage:  # an outage is no habit
                self._longest_gap = instant - self._instant
            self._instant, outage = instant, False
        if paced and self.latest is not None and not self._overdue:
            self._arrivals += 1
            self._waited += now - self._heard
            self._longest_wait = max(self._longest_wait, now - self._heard)
        self.latest, self._heard, self._overdue = latest, now, False

    def _limit(self, step: Frequency | None) -> float:
        """By the rows' own times, or by the rhythm in which they came if that is quicker, as in a replay."""
        limit = max(_STEPS * step.step / 1e6, _MARGIN * self._longest_gap) if step and not step.numeric else math.inf
        if self._arrivals >= (_ARRIVALS if limit < math.inf else _ARRIVALS // 4):
            limit = min(limit, _STEPS * self._waited / self._arrivals)
        return max(_LEAST_SECONDS, limit, _MARGIN * self._longest_wait)

    def goes_silent(self, step: Frequency | None, limit: float | None = None) -> bool:
        """It is true once for each silence. A `limit` in seconds replaces the feed's own."""
        if self._overdue or time.monotonic() - self._heard <= (limit or self._limit(step)):
            return False
        self._overdue = True
        return True

    def now(self) -> Any:
        """The time by the feed's own clock."""
        waited = dt.timedelta(seconds=round(time.monotonic() - self._heard))
        return self.latest + waited if isinstance(self.latest, dt.date) else self.latest
