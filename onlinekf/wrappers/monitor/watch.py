"""One feed's habits, open alarms and incidents, and the passes that set rows against a model."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ... import checks
from ...runtime import jit
from ...runtime.packed import FORMAT, Packed
from ...runtime.pointers import Array
from ...steps import passes
from ...steps.row import ROWS
from ...stream.access.tap import Stepper
from ...stream.estimator import MAX_CHANNELS
from ...stream.layout import Laid
from ...stream.tables import Names
from ...stream.time.calendar import Frequency
from ...stream.time.hours import first_closures
from . import loops
from .closures import expect_first_closure
from .incidents import RELATION_SLOT, Incidents
from .layout import CONTRIBUTION, KINDS, RELATION, SILENT, SOUND, Channel, Event, Habits, Log, allocate
from .results import Alarm, Incident
from .saving import from_plain, plain

TimeOf = Callable[[float], Any]  # a step's time, or None


class Said(NamedTuple):
    """For each of a table's rows. A skipped period's alarms go to the row after it."""

    scores: Array
    active: Array
    alarms: list[Alarm]
    incidents: list[Incident]
    out: passes.Pass


class Judge(jit.Uncounted):
    """What the loops need of a model, until it meets new names."""

    def __init__(self, stepper: Stepper) -> None:
        super().__init__("judge")
        state, names = stepper.state, stepper.channels.names
        self.family, self.state, self.names = stepper.family, state, names
        planes, inputs = np.zeros((2, 1, len(names))), np.full((1, state.sizes["input"]), np.nan)
        self.arguments = state.buffer, inputs, planes, np.empty((1, state.sizes.get("regressor", 0)))
        self.clock_at = state.layout.scalars.get("position", ROWS)
        self.day_at = state.offset("calendar") + 1 if "calendar" in state.layout else 0  # see `layout.lay_out`

    def linked(self, loop: jit.Entry) -> jit.Entry:
        self.family.forecast  # noqa: B018 - asking for it links it
        Habits.layout.links.link(loops.VERDICT_LINK, loops.verdict)
        if len(self.names) > 1:
            Habits.layout.links.link(loops.RELATION_LINK, loops.relation)
        return self.family.linked(loop)

    @functools.cached_property
    def tick(self) -> Callable[..., int]:
        return self.linked(loops.tick).direct

    @functools.cached_property
    def score(self) -> Callable[..., float]:
        return self.linked(loops.score).direct


class Watch:
    """`active` has the alarms that are still going on, by their channel's slot."""

    def __init__(self) -> None:
        self.state = allocate(0)
        self.active: dict[int, Alarm] = {}
        self.incidents = Incidents()
        self.key: Hashable = None

    def copy(self, key: Hashable = None) -> "Watch":
        """Its alarms will name the `key`."""
        twin = copy.copy(self)
        twin.state, twin.key, twin.incidents = self.state.copy(), key, self.incidents.for_key(key)
        twin.active = {slot: dataclasses.replace(alarm, key=key) for slot, alarm in self.active.items()}
        return twin

    def fit(self, judge: Judge) -> None:
        """Follow the model's channels."""
        old = self.state
        if len(judge.names) != old.sizes["channel"]:
            self.state = allocate(len(judge.names))
            carry_over(old, self.state)
        log = Log(self.state["log"])
        log.clock_at, log.day_at = judge.clock_at, judge.day_at
        self._set_alarm_clock()

    def dump(self) -> dict[str, Any]:
        found = {"channels": self.state.sizes["channel"], "fields": self.state.dump(), "version": FORMAT}
        return found | {
            "active": {slot: plain(alarm) for slot, alarm in self.active.items()},
            "incidents": self.incidents.dump(),
        }

    def load(self, state: dict[str, Any]) -> "Watch":
        self.state = allocate(checks.integer("channels", state["channels"], 0, MAX_CHANNELS))
        self.state.restore(state["fields"], state.get("version", 2))
        self.active = {slot: from_plain(Alarm, saved) for slot, saved in state["active"].items()}
        if "incidents" in state:
            self.incidents.load(state["incidents"])
            return self
        self.state["steps"] = np.max(Channel(self.state["channel"]).count, initial=0.0)
        for slot, alarm in self.active.items():  # format 2 had no incidents
            since = self.state["steps"] if alarm.since is None else alarm.since
            self.active[slot] = self.incidents.add(alarm, slot, self.state["steps"], since, {alarm.channel: 1.0})
        return self

    def _set_alarm_clock(self) -> None:
        wake_at = self.incidents.wake_at
        Log(self.state["log"]).wake_at = wake_at if wake_at < math.inf else 0.0

    def read_log(self, names: Names, row_of: Callable[[float], int], time_of: TimeOf) -> list[Alarm]:
        """Turn the waiting events into alarms, and bring the incidents up to date."""
        log = Log(self.state["log"])
        events = [Event(row) for row in self.state["events"][: int(log.events)]]
        log.events, raised = 0.0, []

        def time_or_number(step: float) -> Any:
            return int(step) - 1 if (time := time_of(step)) is None else time

        for place, event in enumerate(events):
            step, slot = float(event.step), int(event.channel)
            self.incidents.reach(step - 1)
            if event.kind == SOUND:
                self.active.pop(slot, None)
                self.incidents.end_fault(slot, step, time_or_number(step))
            elif event.kind != CONTRIBUTION:
                others = itertools.takewhile(lambda other: other.kind == CONTRIBUTION, events[place + 1 : place + 9])
                sizes = {names[int(each.channel)]: float(each.size) for each in (event, *others)}
                what = names[slot], KINDS[int(event.kind) - 1], float(event.value), float(event.expected)
                began = step - int(event.delay)
                alarm = Alarm(
                    row_of(step), time_of(step), *what, int(event.delay), time_of(began), self.key, 0, (*sizes,)
                )
                slot = RELATION_SLOT if event.kind == RELATION else slot
                self.active[slot] = self.incidents.add(alarm, slot, step, time_or_number(began), sizes)
                raised.append(self.active[slot])
        self.incidents.reach(self.state["steps"])
        self._set_alarm_clock()
        return raised

    def go_silent(self, expected: dict[Hashable, float], since: Any, now: Any) -> list[Alarm]:
        """No row has come for too long, by the wall clock. The alarms stand for those that the gap would raise."""
        step, raised = self.state["steps"], []
        for slot, (name, mean) in enumerate(expected.items()):
            channel = Channel(self.state["channel"][slot])
            if channel.count and channel.fault != SILENT:
                channel.fault, channel.suspect = SILENT, 0.0
                alarm = Alarm(0, now, name, "silent", math.nan, mean, 0, since, self.key, 0, (name,))
                self.active[slot] = self.incidents.add(alarm, slot, step, since, {name: 1.0})
                raised.append(self.active[slot])
        self._set_alarm_clock()
        return raised

    def run(self, judge: Judge, laid: Laid, grid: Frequency | None, record: bool) -> Said:
        """Judge each step, and have the model learn what is sound."""
        self.fit(judge)
        self.incidents.just_ended = []
        count, first_step = len(laid.rows), self.state["steps"] + 1
        order = np.arange(count) if laid.places is None else np.argsort(laid.places)
        places = order if laid.places is None else laid.places[order]
        said, out = np.empty((count, 2)), passes.Pass.empty(count if record else 0, judge.state)
        given, rest = passes.scattered(judge.state, laid.given), (laid.inputs, said, *out[:3], out.shapes)

        def row_of(step: float) -> int:
            return int(order[np.searchsorted(places, step - first_step)])

        def time_of(step: float) -> Any:
            if not (times := laid.table.times):
                return None
            near = max(0, int(np.searchsorted(places, step - first_step, "right")) - 1)
            found, apart = times.take(order[near : near + 1]), np.array([step - first_step - places[near]])
            moved = grid.after(found.utc[0], found.local[0], apart, times.dress) if grid and apart[0] else found
            return moved.labels()[0]

        done, alarms, loop = 0, list[Alarm](), judge.linked(loops.run)
        closures = []
        if judge.day_at and grid and grid.intraday and laid.table.times and count > len(places):
            closures = first_closures(laid.table.times.local[order], places, grid.step, first_step - 1)
        for stop, closed in [*closures, (count, 0)]:
            while done < stop:
                done = loop(
                    self.state.buffer, *judge.arguments, done, "orders" in laid.given, *given, laid.rows[:stop], *rest
                )
                alarms += self.read_log(judge.names, row_of, time_of)
            if closed and grid:
                expect_first_closure(self.state, judge.state.buffer[judge.clock_at], closed, grid.cycles()[0])
        said = laid.back(said)
        incidents = self.incidents.of_latest_call()
        return Said(said[:, 0], said[:, 1] > 0, alarms, incidents, out.take(laid.places) if record else out)


def carry_over(old: Packed, new: Packed) -> None:
    """To a state with more channels. The joint statistics start afresh if they change to a low rank."""
    if old.sizes["rank"] == new.sizes["rank"] and old.sizes["channel"] > 1:
        return new.inherit(old, old.block, new.block)
    for name in old.layout.scalars:
        new[name] = old[name]
    for name in "channel", "courses", "records", "routines", "closures":
        new[name][: len(old[name])] = old[name]
    new["relation"] = old["relation"]
