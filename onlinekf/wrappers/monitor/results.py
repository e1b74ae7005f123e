"""What a `Monitor` says."""

import collections
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...runtime.pointers import Array
from ...stream import plots
from ...stream.frames import Frame, new_frame
from ...stream.interface.types import AxesLike, Drawn, Label
from ...stream.results import Cells, OfTable, cells, with_cells

_MOST_NUMBERED = 30  # incidents in a picture
_COLOURS = {
    "spike": "#d1495b",
    "shift": "#e08e0b",
    "noisy": "#8e5bb5",
    "stuck": "#2a9d8f",
    "silent": "#6c757d",
    "relation": "#2563a8",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Alarm:
    """A fault, as it was raised at `row` of the call and at `time`.

    It takes some rows to tell the kinds apart. `delay` is how many, and `since` is the time that many rows back,
    where a channel that jumped had the `value`. Times are None if the rows have none. `key` is a `Bank`'s.
    The alarms of one fault share their `incident`. A "relation" names several `channels`, the likeliest first.
    """

    row: int
    time: Label
    channel: Hashable
    kind: str
    value: float
    expected: float
    delay: int = 0
    since: Label = None
    key: Hashable = None
    incident: int = 0
    channels: tuple[Hashable, ...] = ()

    def _compared(self) -> tuple[Any, ...]:
        return tuple(None if field != field else field for field in [*vars(self).values()][:9])  # a silent value is NaN

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Alarm) and self._compared() == other._compared()

    def __hash__(self) -> int:
        return hash(self._compared())


@dataclasses.dataclass(frozen=True)
class Incident:
    """The alarms of one fault. `channels` has the most to blame first.

    `until` is None while it lasts. Where rows have no times, `since` and `until` count all the rows of the feed.
    """

    number: int
    since: Label
    until: Label
    channels: tuple[Hashable, ...]
    alarms: tuple[Alarm, ...]
    key: Hashable = None


@dataclasses.dataclass(frozen=True)
class Watched(OfTable):
    """For each row: its `score`, whether it `raised` an alarm, and whether one was `active`.

    With them come all the `alarms`, and the `incidents` that were open at any of the rows.
    """

    score: Array
    raised: Array
    active: Array
    alarms: list[Alarm]
    incidents: Sequence[Incident] = ()

    def to_frame(self) -> Frame:
        """The time, `score`, `raised` and `active`, and the `alarms` of each row as text."""
        found, texts = cells(self), np.full(len(self.score), "", object)
        for alarm in self.alarms:
            who = alarm.channel if alarm.key is None else f"{alarm.key} {alarm.channel}"
            texts[alarm.row] += f"{'; ' * bool(texts[alarm.row])}{who}: {alarm.kind}"
        times, parts = found.in_order(self.score, self.raised, self.active, texts)
        dress, label = found.dress, found.dress.name
        columns = dict(
            zip([label, "score", "raised", "active", "alarms"], [times, *parts[:3], parts[3].tolist()], strict=True)
        )
        return new_frame(columns, dress, label if dress.indexed else None)

    def plot(self, ax: AxesLike | None = None) -> Drawn:
        """Draw a panel for each channel, with alarms and incidents. Those with alarms come first. Returns the axes."""
        found, alarmed = cells(self), {alarm.channel for alarm in self.alarms}
        order = sorted(
            range(len(found.names)),
            key=lambda j: len(found.names) > plots.MOST_CHANNELS and found.names[j] not in alarmed,
        )
        times, (values, rows, active) = found.in_order(found.values[:, order], np.arange(len(self.score)), self.active)
        places = np.argsort(rows)
        return draw(
            ax,
            times,
            [found.names[j] for j in order],
            values,
            [(places[alarm.row], alarm) for alarm in self.alarms],
            active,
        )


def watched(scores: Array, active: Array, alarms: list[Alarm], incidents: list[Incident], table: Cells) -> Watched:
    raised = np.zeros(len(scores), bool)
    raised[[alarm.row for alarm in alarms]] = True
    return with_cells(Watched(scores, raised, active | raised, alarms, incidents), table)


def _shade_incidents(panels: dict[Any, Any], x: Array, alarms: list[tuple[int, Alarm]], active: Array) -> None:
    """From an incident's first fault to the end of the run of active rows after its last alarm."""
    members = collections.defaultdict[Any, list[tuple[int, Alarm]]](list)
    for row, alarm in alarms:
        members[alarm.key, alarm.incident].append((row, alarm))
    for (_, number), own in members.items():
        first, last = max(0, min(row - alarm.delay for row, alarm in own)), max(row for row, _ in own)
        last = min(len(x) - 1, last + int(np.argmin(np.r_[active[last:], False])))
        for name in panels.keys() & {name for _, alarm in own for name in (alarm.channel, *alarm.channels)}:
            panels[name].axvspan(
                x[first], x[last], color="#f4c542", alpha=0.25, linewidth=0, zorder=0, label="incident"
            )
            if number and len(members) <= _MOST_NUMBERED:
                panels[name].annotate(
                    number, (x[first], 1), xycoords=("data", "axes fraction"), va="top", ha="right", size="small"
                )


def draw(
    ax: Any, times: Any, names: list[Any], values: Array, alarms: list[tuple[int, Alarm]], active: Array | None = None
) -> Any:
    """Each alarm comes with the number of the row that raised it. `active` marks the rows with a fault going on."""
    ax, axes = plots.panels(ax, names)
    x, shown = plots.axis(axes, times), dict(zip(names, axes, strict=False))
    for panel, column in zip(axes, values.T, strict=False):
        panel.plot(
            x, column, ".-" if np.isnan(column).mean() > 0.3 else "-", color="black", linewidth=0.6, markersize=1.5
        )
    for row, alarm in alarms:
        if panel := shown.get(alarm.channel):
            start, colour = x[max(0, row - alarm.delay)], _COLOURS[alarm.kind]
            panel.axvline(start, color=colour, linewidth=1.2, alpha=0.6, zorder=0)
            panel.plot(start, alarm.value, "o", color=colour, markersize=5)
    _shade_incidents(shown, x, alarms, np.zeros(len(x), bool) if active is None else active)
    kinds = [kind for kind in _COLOURS if any(alarm.kind == kind for _, alarm in alarms)]
    for kind in kinds:
        axes[0].plot(x[:0], [], "o", color=_COLOURS[kind], label=kind)
    if kinds:
        plots.legend(axes[0])
    return ax
