"""One feed's habits and open alarms, and the pass that sets a table against a model."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ... import checks
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...steps import passes
from ...stream.estimator import MAX_CHANNELS
from ...stream.layout import Laid
from ...stream.protocol import Core
from ...stream.tables import Names
from ...stream.time.calendar import Frequency
from ...stream.time.stamps import Dress, Times, read_times
from . import kernel, layout
from .kernel import ACTIVE, CHANGED
from .layout import KINDS, SCORE, Channel, Habits
from .results import Alarm


class Said(NamedTuple):
    """For each of a table's rows. A skipped period's alarms go to the row after it."""

    scores: Array
    active: Array
    alarms: list[Alarm]
    out: passes.Pass


def plain(alarm: Alarm) -> tuple[Any, ...]:
    """As values that a checkpoint can hold."""
    times = alarm.time is not None and read_times([alarm.time, alarm.since])
    fields = tuple(vars(dataclasses.replace(alarm, time=None, since=None)).values())
    return fields, times and (*times[:2], tuple(times.dress))


def from_plain(fields: tuple[Any, ...], times: Any) -> Alarm:
    time, since = Times(times[0], times[1], Dress(*times[2])).labels() if times else (None, None)
    return dataclasses.replace(Alarm(*fields), time=time, since=since)


def _allocate(n: int) -> Packed:
    return Packed(Habits.layout, {"channel": n, "record": n * layout.STATISTICS})


class Judge:
    """Sets the row in a model's buffer against its forecast. It holds until the model meets new names."""

    def __init__(self, model: Core) -> None:
        self.y, self.x, self.buffer, self._family = model.channels, model.inputs, model.state.buffer, model.family
        self._planes, self._inputs = np.zeros((2, 1, self.y.size)), np.full((1, self.x.size), np.nan)
        self.forecast, self._work = self._planes[:, 0], np.empty((1, model.state.sizes.get("regressor", 0)))

    def __call__(self, habits: Array, commit: bool) -> int:
        if self.x.size:
            self._inputs[0] = self.x.target
        self._family.forecast.direct(self.buffer, self._inputs, self._planes, self._work)
        return kernel.step.direct(habits, self.y.target, self.forecast, commit)


class Watch:
    """`active` has the alarms that are still going on, by their channel's slot."""

    def __init__(self) -> None:
        self.state, self.active, self.key = _allocate(0), dict[int, Alarm](), None

    def copy(self, key: Hashable = None) -> "Watch":
        """Its alarms will name the `key`."""
        twin: Any = copy.copy(self)
        twin.state, twin.key = self.state.copy(), key
        twin.active = {slot: dataclasses.replace(alarm, key=key) for slot, alarm in self.active.items()}
        return twin

    def fit(self, channels: int) -> None:
        if channels != (old := self.state).sizes["channel"]:
            self.state = _allocate(channels)
            self.state.inherit(old, old.block, self.state.block)

    def dump(self) -> dict[str, Any]:
        active = {slot: plain(alarm) for slot, alarm in self.active.items()}
        fields = self.state.dump() | {"score": np.zeros(())}  # a question leaves its answer there
        return {"channels": self.state.sizes["channel"], "fields": fields, "active": active}

    def load(self, state: dict[str, Any]) -> "Watch":
        self.state = _allocate(checks.integer("channels", state["channels"], 0, MAX_CHANNELS))
        self.state.restore(state["fields"])
        self.active = {slot: from_plain(*saved) for slot, saved in state["active"].items()}
        return self

    def note(self, names: Names, row: int, time_at: Callable[[int], Any]) -> list[Alarm]:
        """The alarms of a step in which some began or ended. `time_at` gives the time so many rows back."""
        raised = []
        for slot, channel in enumerate(map(Channel, self.state["channel"])):
            if kind := int(channel.raised):
                what = names[slot], KINDS[kind - 1], float(channel.value), float(channel.expected)
                delay = int(channel.began)
                self.active[slot] = Alarm(row, time_at(0), *what, delay, time_at(delay), self.key)
                raised.append(self.active[slot])
            elif not channel.fault:
                self.active.pop(slot, None)
        return raised

    def run(self, model: Core, laid: Laid, grid: Frequency | None, record: bool) -> Said:
        """Judge each step, and have the model learn what is sound."""
        self.fit(model.channels.size)
        judge, count, state, family = Judge(model), len(laid.rows), model.state, model.family
        order = np.arange(count) if laid.places is None else np.argsort(laid.places)
        places = order if laid.places is None else laid.places[order]
        fields, given = passes.scattered(state, laid.given)
        scores, active, alarms = np.empty(count), np.empty(count, bool), list[Alarm]()
        out, moves = passes.Pass.empty(count if record else 0, state), "orders" in laid.given
        y, x, now, shape, habits = judge.y.target, judge.x.target, state["now"], state["shape"].T, self.state.buffer

        def time_at(step: int, back: int) -> Any:
            if not (times := laid.table.times):
                return None
            near = max(0, int(np.searchsorted(places, step - back, "right")) - 1)
            found, apart = times.take(order[near : near + 1]), np.array([step - back - places[near]], float)
            moved = grid.after(found.utc[0], found.local[0], apart, times.dress) if grid and apart[0] else found
            return moved.labels()[0]

        for step in range(count):
            y[:], x[:] = laid.rows[step], laid.inputs[step]
            if moves:  # the forecast depends on the time since the last row
                state.buffer[fields] = given[step]
                family.trial.direct(state.buffer, False)
                judge.forecast[:] = state["predicted"], state["std"]
            outcome = kernel.step.direct(habits, y, judge.forecast, True) if moves else judge(habits, True)
            if len(fields):
                state.buffer[fields] = given[step]
            family.learn(state.buffer)
            if outcome == CHANGED:
                row = int(order[np.searchsorted(places, step)])
                alarms += self.note(judge.y.names, row, functools.partial(time_at, step))
            scores[step], active[step] = habits[SCORE], outcome >= ACTIVE and bool(self.active)
            if record:
                out.predicted[step], out.std[step] = judge.forecast
                out.filled[step], out.shapes[step] = now, shape.ravel()
        return Said(laid.back(scores), laid.back(active), alarms, out.take(laid.places) if record else out)
