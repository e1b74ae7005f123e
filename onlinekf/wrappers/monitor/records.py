"""Alarms and incidents as plain records: the lines of `watch`, and the answers of the service."""

import datetime as dt
from collections.abc import Iterable, Iterator
from typing import Any

from .results import Alarm, Incident

Record = dict[str, Any]


def plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, dt.date):
        return value.isoformat()
    return None if isinstance(value, float) and not abs(value) < float("inf") else value


def alarm_record(alarm: Alarm) -> Record:
    fields = ["time", *["key"] * (alarm.key is not None), "channel", "kind", "value", "expected", "since", "incident"]
    record = {name: plain(getattr(alarm, name)) for name in fields}
    return record | {"channels": list(alarm.channels)} if alarm.kind == "relation" else record


def incident_record(incident: Incident, ended: bool) -> Record:
    record: Record = {"event": "ended" if ended else "opened", "incident": incident.number}
    record |= {} if incident.key is None else {"key": incident.key}
    record |= {"since": plain(incident.since), "until": plain(incident.until) if ended else None}
    kinds = list(dict.fromkeys(alarm.kind for alarm in incident.alarms))
    return record | {"channels": list(incident.channels), "kinds": kinds, "alarms": len(incident.alarms)}


class IncidentNews:
    """Tells of each incident once when it opens, and once when it ends. Those that it starts with are no news."""

    def __init__(self, known: Iterable[Incident] = ()) -> None:
        self.open = set[tuple[Any, int]]()
        self._latest: dict[Any, int] = {}
        list(self.of(known))

    def of(self, incidents: Iterable[Incident]) -> Iterator[Record]:
        for incident in incidents:
            name = incident.key, incident.number
            if incident.number > self._latest.get(incident.key, 0):
                self._latest[incident.key] = incident.number
                self.open.add(name)
                yield incident_record(incident, ended=False)
            if incident.until is not None and name in self.open:
                self.open.remove(name)
                yield incident_record(incident, ended=True)
