"""Many copies of one model, whose states are the rows of one array. A copy is known by its slot."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from ... import checks
from ...errors import InputError
from ...runtime.packed import FORMAT, check_size
from ...runtime.pointers import Array
from ...steps import stacks
from ...steps.passes import Pass
from ...steps.stacks import Blocks
from ..estimator import Compiled
from ..forecaster import MAX_HORIZON
from ..layout import Laid, check_plan, lay_out
from ..tables import Rejects, Table, taken
from ..time.clock import Clock, Plan
from .tap import Stepper

_MOST_BYTES = 2**37


class Stack:
    """`model` becomes the stack's own. It has every name, and the state of a new copy.

    A slot beyond the `blocks` stands for one to come.
    """

    def __init__(self, model: Compiled) -> None:
        model._check_stack()
        self.model: Any = model
        self.blocks = Blocks(self.model._state)
        self._used, self._vacant = 0, list[int]()

    def dump(self, slots: Array) -> dict[str, Any]:
        return self.blocks.dump(slots) | {"model": self.model, "version": FORMAT}

    @classmethod
    def load(cls, saved: dict[str, Any], count: int) -> "Stack":
        stack, version = cls(saved["model"]), saved.get("version", 1)
        stack.blocks, stack._used = Blocks.load(stack.model._state, count, saved, version), count
        spare = stack.model._state.copy()
        for slot in range(count if version < FORMAT else 0):
            stack.blocks.read(slot, spare.block)
            stack.model._upgrade(spare, version)
            stack.blocks.write(slot, spare.block)
        return stack

    def stepper(self) -> Stepper:
        """With the state of a new copy."""
        return Stepper(self.model._family, self.model._state, self.model._y, self.model._x)

    def field(self, name: str) -> Array:
        """A view of it in every slot."""
        return self.model._state.within(self.blocks.common, name)

    def clock(self, explicit: bool = False) -> Clock:
        """The one that the copies share, for times that a table came with, or that were given explicitly."""
        return self.model._clock_for(explicit) if explicit else self.model._clock

    def set_clock(self, clock: Clock) -> None:
        self.model._set_clock(clock)

    # Slots

    def check_room(self, copies: int) -> None:
        if self.blocks.common.shape[1] * 8 * copies > _MOST_BYTES:
            raise InputError(f"the bank is too large: the limit is {_MOST_BYTES / 2**30:.0f} GiB")

    def add(self, count: int) -> Array:
        """The slots of so many new copies."""
        reused, used = [self._vacant.pop() for _ in range(min(count, len(self._vacant)))], self._used
        self._used += count - len(reused)
        if self._used > len(self.blocks):
            self.blocks.grow(max(self._used, used + used // 8))
        self.blocks.reset(slots := np.r_[np.array(reused, int), np.arange(used, self._used)])
        return slots

    def remove(self, slot: int) -> None:
        self._vacant.append(slot)

    def standalone(self, slot: int, clock: Clock | None) -> Any:
        model = copy.deepcopy(self.model)
        self.blocks.read(slot, model._block)
        model._set_clock(clock or model._clock)
        return model

    # Learning

    def read(self, Y: Any, X: Any, rejects: Rejects, t: Any) -> tuple[Table, Table]:
        """The checked tables of values and inputs. Nothing changes."""
        return self.model._read_tables(Y, X, rejects, t)

    def lay(self, table: Table, inputs: Table, slots: Array, counts: Array | None = None, **options: Any) -> Laid:
        """The rows for the step, after making room for their names, and for `counts` more steps in these slots."""
        given = self.model._given(table, None, **options) if options else {}
        return Laid(table, *self._admit(table, inputs, slots, counts), given)

    def lay_in_time(self, table: Table, inputs: Table, slots: Array, rows: Array, plan: Plan, **options: Any) -> Laid:
        """The same for some of the rows, where a plan has them."""
        model = self.model
        check_plan(plan, model._y.size + table.values.shape[1])
        given = model._given(taken(table, rows), plan, **{name: np.asarray(options[name])[rows] for name in options})
        values, controls = self._admit(table, inputs, slots[rows], plan.counts)
        return lay_out(Laid(table, values[rows], controls[rows], given), plan, "calendar" in model._state.layout)

    def _admit(self, table: Table, inputs: Table, slots: Array, counts: Array | None) -> tuple[Array, Array]:
        model, before = self.model, self.model._state
        inputs = model._admit(table, inputs)
        if model._state.sizes.get("row_limit") and len(slots):
            learnt = np.full(max(self._used, slots.max() + 1), before["rows"])
            learnt[: self._used] = before.within(self.blocks.common, "rows")[: self._used]
            model._reserve((learnt + np.bincount(slots, counts, len(learnt))).max())
        if model._state is not before:
            self.blocks = self.blocks.moved_to(model._state, self._used)
        return model._y.arrange(table), model._step_inputs(model._x.arrange(inputs))

    def learn(self, slots: Array, laid: Laid, out: Pass, threads: int) -> None:
        """Row t into slots[t], unless that is -1."""
        stacks.run_rows(self.model._family, self.blocks, slots, laid.rows, laid.inputs, out, threads, laid.given)

    def learn_panel(self, slots: Array, laid: Laid, out: Pass, threads: int) -> None:
        """The same for rows that go through the slots in turn, by a faster route if the model has one."""
        panel = laid.rows.reshape(-1, len(slots), laid.rows.shape[1])
        if not self.model._run_panel(self.blocks.common, slots, panel, out, threads):
            self.learn(np.tile(slots, len(panel)), laid, out, threads)

    # Questions

    def means(self, slots: Array, horizon: int, xs: Any, threads: int) -> Array:
        """(horizon, slots, channels), by steps through empty rows."""
        model, n, k = self.model, self.model._y.size, self.model._x.size
        count = checks.integer("horizon", horizon, 0, MAX_HORIZON) * len(slots)
        check_size(count * (n + k) / 8, "the horizon, for so many keys,")
        model._check_stack(xs is not None)
        given = np.full((count, k), np.nan)
        if xs is not None and k:
            given = checks.finite("xs", xs)
            if given.shape[:2] != (horizon, len(slots)) or given.size != count * k:
                raise InputError(f"xs must have shape {(horizon, len(slots), k)}, not {given.shape}")
        inputs = np.ascontiguousarray(model._step_inputs(given.reshape(count, k)))
        blocks, out = self.blocks.copy(slots), Pass.empty(count, model._state)
        model._state.within(blocks.common, "frozen")[:] = 1.0
        each, rows = np.tile(np.arange(len(slots)), horizon), np.full((count, n), np.nan)
        stacks.run_rows(model._family, blocks, each, rows, inputs, out, threads)
        return out.predicted.reshape(horizon, len(slots), n)

    def distributions(self, copies: Iterable[tuple[int, Clock | None, Any]], horizon: Any) -> list[tuple[Array, Any]]:
        """For each slot, with its own clock and coming inputs: the planes of its forecast, and its timeline."""
        twin, found = copy.deepcopy(self.model), []
        for slot, clock, xs in copies:
            self.blocks.read(slot, twin._block)
            twin._set_clock(clock or self.model._clock)
            inputs = twin._future(horizon, xs)
            found.append((twin._coming_planes(inputs, 2 + twin._extra_planes), twin._timeline(len(inputs))))
        return found
