"""Which alarms belong together.

An alarm joins an incident that is still open if that has its channel, or had an alarm a moment ago, or is widespread.
An incident ends when its faults have, and nothing more has come of it for some rows.
"""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from .results import Alarm, Incident
from .saving import from_plain, plain

RELATION_SLOT = -1  # a relation's fault belongs to no one channel
_SOON = 20  # rows
_QUIET, _LONGEST_QUIET = 12, 150  # rows: after one alarm, and after many
_WIDESPREAD = 3  # channels
_MOST_ALARMS, _MOST_ENDED = 100, 100  # that an incident lists; and ended incidents that a monitor does


@dataclasses.dataclass
class _Open:
    number: int
    since: Any
    key: Hashable
    first_step: float
    latest_step: float = 0.0  # of an alarm
    widespread: bool = False
    alarms: list[Alarm] = dataclasses.field(default_factory=list)
    blame: dict[Hashable, float] = dataclasses.field(default_factory=dict)
    going_on: list[int] = dataclasses.field(default_factory=list)  # the slots of its faults
    calm_step: float = 0.0  # at which the last of those ended
    calm_time: Any = None

    @property
    def ends_at(self) -> float:
        quiet = _LONGEST_QUIET if self.widespread else min(_LONGEST_QUIET, _QUIET * len(self.alarms))
        return math.inf if self.going_on else self.calm_step + quiet

    def blame_on(self, channel: Hashable, size: float, step: float) -> None:
        """A channel that went wrong later is more likely to have been dragged along."""
        size /= 1 + max(0.0, step - self.first_step) / _SOON
        self.blame[channel] = max(self.blame.get(channel, 0.0), size)
        self.widespread |= len(self.blame) >= _WIDESPREAD

    def incident(self, ended: bool = False) -> Incident:
        channels = tuple(sorted(self.blame, key=self.blame.__getitem__, reverse=True))
        until = self.calm_time if ended else None
        return Incident(self.number, self.since, until, channels, tuple(self.alarms), self.key)


class Incidents:
    """Those of one feed. A time is a row's own, or else its number among all the feed's rows."""

    def __init__(self) -> None:
        self.count = 0
        self.open: list[_Open] = []
        self.ended = collections.deque[Incident](maxlen=_MOST_ENDED)
        self.just_ended: list[Incident] = []  # those that the latest call ended

    def listed(self) -> list[Incident]:
        return sorted([*self.ended, *(each.incident() for each in self.open)], key=lambda incident: incident.number)

    def of_latest_call(self) -> list[Incident]:
        """Those that were open at any time during it."""
        return sorted(
            [*self.just_ended, *(each.incident() for each in self.open)], key=lambda incident: incident.number
        )

    @property
    def wake_at(self) -> float:
        return min((each.ends_at for each in self.open), default=math.inf)

    def reach(self, step: float) -> None:
        """End those whose quiet has lasted long enough by this step."""
        for each in [each for each in self.open if each.ends_at <= step]:
            self.open.remove(each)
            self.ended.append(each.incident(ended=True))
            self.just_ended.append(self.ended[-1])

    def _home(self, alarm: Alarm, step: float) -> _Open | None:
        for each in reversed(self.open):
            if alarm.channel in each.blame or each.widespread or step - alarm.delay - each.latest_step <= _SOON:
                return each
        return None

    def add(self, alarm: Alarm, slot: int, step: float, since: Any, sizes: Mapping[Hashable, float]) -> Alarm:
        """Returns the alarm with its incident's number. `sizes` says how much each of its channels is to blame."""
        self.end_fault(slot, step, since)
        if (home := self._home(alarm, step)) is None:
            self.count += 1
            self.open.append(home := _Open(self.count, since, alarm.key, step - alarm.delay))
        alarm = dataclasses.replace(alarm, incident=home.number)
        home.alarms += [alarm] * (len(home.alarms) < _MOST_ALARMS)
        home.going_on.append(slot)
        home.latest_step = step
        home.widespread |= slot == RELATION_SLOT
        for channel, size in sizes.items():
            home.blame_on(channel, size, step - alarm.delay)
        return alarm

    def end_fault(self, slot: int, step: float, time: Any) -> None:
        for each in self.open:
            if slot in each.going_on:
                each.going_on.remove(slot)
                each.calm_step, each.calm_time = step, time

    def for_key(self, key: Hashable) -> "Incidents":
        """A copy, which names the `key`."""
        twin = Incidents()
        twin.count = self.count
        twin.ended.extend(
            dataclasses.replace(each, key=key, alarms=tuple(_keyed(each.alarms, key))) for each in self.ended
        )
        for each in self.open:
            fresh = {"alarms": _keyed(each.alarms, key), "blame": dict(each.blame), "going_on": list(each.going_on)}
            twin.open.append(dataclasses.replace(each, key=key, **fresh))  # type: ignore[arg-type]
        return twin

    def dump(self) -> dict[str, Any]:
        return {"count": self.count, "open": [*map(plain, self.open)], "ended": [*map(plain, self.ended)]}

    def load(self, state: dict[str, Any]) -> None:
        self.count = int(state["count"])
        self.open = [from_plain(_Open, each) for each in state["open"]]
        self.ended.extend(from_plain(Incident, each) for each in state["ended"])


def _keyed(alarms: Iterable[Alarm], key: Hashable) -> list[Alarm]:
    return [dataclasses.replace(alarm, key=key) for alarm in alarms]
