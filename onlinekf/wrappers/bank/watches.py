"""What a `Bank` of monitors keeps for each key, beside its model's block."""

import dataclasses
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np

from ...runtime.pointers import Array
from ...steps.passes import Pass
from ...stream.layout import Laid
from ...stream.protocol import Core
from ...stream.tables import taken
from ..monitor.monitor import Monitor, set_watch, watch_of
from ..monitor.watch import Said, Watch
from .clocks import KeyClocks, Schedule


class KeyWatches:
    def __init__(self, prototype: Monitor) -> None:
        self.blank, self.own = watch_of(prototype).copy(), dict[Hashable, Watch]()

    def dump(self) -> list[Any]:
        return [(key, watch.dump()) for key, watch in [(None, self.blank), *self.own.items()]]

    def load(self, state: list[Any]) -> None:
        self.own = {key: Watch().load(saved).copy(key) for key, saved in state}
        self.blank = self.own.pop(None)

    def set_frozen(self, value: float) -> None:
        for watch in self.blank, *self.own.values():
            watch.state["frozen"] = value

    def monitor(self, key: Hashable, model: Any) -> Monitor:
        """A standalone copy, around the key's `model`."""
        monitor = Monitor(model)
        set_watch(monitor, self.own.get(key, self.blank).copy())
        return monitor

    def run(
        self, model: Core, blocks: Array, keys: list[Any], slots: Array, schedule: Schedule, laid: Laid,
        clocks: KeyClocks, out: Pass,
    ) -> Said:  # fmt: skip
        """Each key's stretch of the scheduled rows in turn, through `model`, which is left as it was."""
        rows, counts = schedule.rows, schedule.plan.counts
        said = Said(np.full(len(keys), np.nan), np.zeros(len(keys), bool), [], out)
        cuts = [*np.flatnonzero((np.diff(slots, prepend=-1) != 0) | schedule.fresh).tolist(), len(rows)]
        ends, block = np.r_[0, np.cumsum(counts)], model.state.block
        blank = block.copy()
        with model.trial():
            for first, stop in itertools.pairwise(cuts):
                own, steps, key = rows[first:stop], slice(ends[first], ends[stop]), keys[rows[first]]
                if schedule.fresh[first] or key not in self.own:
                    self.own[key] = self.blank.copy(key)
                block[:] = blank if schedule.fresh[first] else blocks[slots[first]]
                given = {name: values[steps] for name, values in laid.given.items()}
                places = np.cumsum(counts[first:stop]) - 1
                part = Laid(taken(laid.table, own), laid.rows[steps], laid.inputs[steps], given, places)
                grid = (schedule.own.get(key) or clocks.own.get(key) or schedule.plan.clock).grid
                found = self.own[key].run(model, part, grid, bool(len(out.logliks)))
                blocks[slots[first]], said.scores[own], said.active[own] = block, found.scores, found.active
                said.alarms.extend(dataclasses.replace(alarm, row=int(own[alarm.row])) for alarm in found.alarms)
                for whole, values in zip(out, found.out, strict=True):
                    whole[own[: len(values)]] = values
        said.alarms.sort(key=lambda alarm: alarm.row)
        return said
