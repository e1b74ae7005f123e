"""The time of each key of a `Bank`.

A key's latest time is in its block. A grid that was given is the same for all keys, so their rows are placed
at once. One that is inferred is each key's own.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...runtime.pointers import Array
from ...stream.access.stack import Stack
from ...stream.time.calendar import Frequency
from ...stream.time.clock import Clock, Latest, Plan
from ...stream.time.stamps import Times


class Schedule(NamedTuple):
    rows: Array  # of the table, in the order of learning, with each key's together
    plan: Plan  # of those
    fresh: Array  # which of them start a key afresh, as it had expired
    lives: Array  # how often that has happened to the key so far in this table
    own: dict[Hashable, Clock]


def checked_duration(name: str, value: Any) -> Any:
    try:
        return None if value is None else Frequency(value).freq
    except ValueError:
        raise ValueError(f"{name} must be a duration such as '7D', or a number, not {value!r}") from None


def _idle(expire: Any) -> float:
    return np.inf if expire is None else Frequency(expire).step


class KeyClocks:
    def __init__(self) -> None:
        self.own: dict[Hashable, Clock] = {}

    def dump(self) -> list[Any]:
        return [(key, clock.dump()) for key, clock in self.own.items()]

    def load(self, state: list[Any], stack: Stack) -> None:
        self.own = {key: stack.clock().restored(clock) for key, clock in state}

    @staticmethod
    def _latest(stack: Stack, slots: Array) -> Latest:
        """For each slot. One that is new, or has had no time, gets NaN."""
        found, old = np.full((4, len(slots)), np.nan), slots < len(stack.blocks)
        found[:, old] = [stack.field(name)[slots[old]] for name in ("time", "local_time", "rows", "timed")]
        found[:, found[3] == 0] = np.nan
        return Latest(found[0], found[1], found[2] - found[3])

    def schedule(
        self, stack: Stack, keys: list[Any], slots: Array, times: Times, rejects: dict[int, InputError],
        explicit: bool, expire: Any,
    ) -> Schedule:  # fmt: skip
        """Nothing changes, but that rows which cannot be placed join the `rejects`."""
        clock = stack.clock(explicit)
        rows = np.argsort(slots, kind="stable") if clock.rule == "rows" else np.lexsort((times.utc, slots))
        while True:
            rows = rows[~np.isin(rows, list(rejects))] if rejects else rows
            ordered, latest = times.take(rows), self._latest(stack, slots[rows])
            starts = np.diff(slots[rows], prepend=-1) != 0
            fresh = ordered.utc - np.where(starts, latest.utc, np.roll(ordered.utc, 1)) > _idle(expire)
            latest.utc[fresh], lives = np.nan, np.cumsum(fresh & ~starts)
            lives -= np.maximum.accumulate(lives * starts)
            if clock.rule == "infer":
                plan, own = self._infer(
                    clock, [keys[row] for row in rows[starts | fresh].tolist()], ordered, latest, starts | fresh
                )
                return Schedule(rows, plan, fresh, lives, own)
            plan = clock.plan_keys(ordered, latest, starts | fresh)
            if not (bad := np.flatnonzero(clock.misplaced(plan.steps))).size:
                return Schedule(rows, plan, fresh, lives, {})
            rejects.update({int(rows[i]): clock.refusal(plan.steps[i], ordered.take([i])) for i in bad.tolist()})

    def _infer(
        self, blank: Clock, keys: list[Any], times: Times, latest: Latest, first: Array
    ) -> tuple[Plan, dict[Hashable, Clock]]:
        cuts, steps, grids, own = [*np.flatnonzero(first).tolist(), len(first)], np.ones(len(first)), [], {}
        known: tuple[Any, Plan] | None = None  # new keys often share their times, and so their plan
        for key, start, stop in zip(keys, cuts, cuts[1:], strict=False):
            part, new = times.take(slice(start, stop)), np.isnan(latest.utc[start])
            if new and known and np.array_equal(known[0], part.utc):
                plan = known[1]
            elif new:
                known = part.utc, (plan := blank.plan(part, None))
            else:
                plan = self.own.get(key, blank).plan(part, Latest(*(float(field[start]) for field in latest)))
            steps[start:stop], own[key] = plan.steps, plan.clock
            grids += [(start + row, grid) for row, grid in plan.grids]
        return Plan(blank, times, None, steps, grids or [(0, None)]), own

    def note(self, stack: Stack, slots: Array, schedule: Schedule) -> None:
        """After the scheduled rows have been learnt into these slots."""
        last, times = np.diff(slots, append=-1) != 0, schedule.plan.times
        field = {name: stack.field(name) for name in ("time", "local_time", "rows", "timed")}
        field["time"][slots[last]], field["local_time"][slots[last]] = times.utc[last], times.local[last]
        field["timed"][slots[last]] = field["rows"][slots[last]]
        stack.set_clock(schedule.plan.clock)
        self.own |= schedule.own

    def expired(self, stack: Stack, slots: Mapping[Hashable, int], expire: Any) -> list[Hashable]:
        if expire is None or not slots:
            return []
        times = self._latest(stack, np.fromiter(slots.values(), np.int64, len(slots))).utc
        return [
            key
            for key, idle in zip(slots, (times < np.fmax.reduce(times) - _idle(expire)).tolist(), strict=True)
            if idle
        ]
