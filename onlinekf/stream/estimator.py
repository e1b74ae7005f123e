"""An estimator with one packed state, which it keeps in step with its names."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..runtime.packed import FORMAT, Packed
from ..runtime.pointers import Array
from ..steps.family import Family
from ..steps.passes import Pass
from .flags import UNSEEN, Flags
from .interface.saved import Saved
from .ports import KINDS, Port
from .tables import Names, Rejects, Table, as_row, as_table, matched
from .time.clock import Clock

MAX_CHANNELS = 10_000


class Snapshot(NamedTuple):
    state: Packed
    block: Array
    y: Port
    x: Port
    clock: Clock


class Compiled(Saved):
    """An estimator with one packed state, and a port each for a row's channels and its inputs."""

    _family: Family
    _settings: dict[str, float | None]
    _roles = "channel", "input"
    _input_start = 0  # the slots of X before this one belong to the estimator
    _holds_inputs = False  # whether a missing input keeps its last value, which the field `last` then ends with
    _floats = True  # whether the model has a level of its own, which takes up that of an input that starts late
    _clock = Clock(None)

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        """A state that has learnt nothing."""
        raise NotImplementedError

    def _upgrade(self, state: Packed, version: int) -> None:
        """Fill in the fields that an older format lacks, and refuse a state that is not sound."""

    def _allocate_grown(self, channels: Names, inputs: Names) -> Packed:
        """The same with no `row_limit`, for a model whose state starts small."""
        return self._allocate(channels, inputs)

    def _allocate_for(self, saved: dict[str, Any]) -> Packed:
        return self._allocate(*saved["names"])

    def _reserve(self, rows: float) -> None:
        """Make sure that the state has room for so many rows in all. This may replace it."""
        if 0 < self._state.sizes.get("row_limit", 0) < rows:
            state = self._allocate_grown(self._y.names, self._x.names)
            state.inherit(self._state, self._state.block, state.block)
            self._move_to(state)

    def _states(self) -> list[Packed]:
        return [self._state] if hasattr(self, "_state") else []

    @property
    def _mutable_attributes(self) -> set[str]:
        return set(self._settings)

    def _start(self, channels: Names, inputs: Names, policies: tuple[str, str]) -> None:
        kinds = type(None), type(None)
        self._adopt(
            self._allocate(channels, inputs), (channels, inputs), policies, kinds, dict.fromkeys(inputs, UNSEEN)
        )

    def _adopt(self, state: Packed, names: Any, policies: Any, kinds: Any, habits: Any) -> None:
        targets = state["y"], state["x"][self._input_start :]
        flags = Flags(habits, state["last"][len(state["last"]) - len(names[1]) :]) if self._holds_inputs else None
        self._use(state, *map(Port, self._roles, policies, names, kinds, targets, (None, flags)))

    def _move_to(self, state: Packed) -> None:
        """Take another state with the same names."""
        y, x = self._y, self._x
        self._adopt(state, (y.names, x.names), (y.policy, x.policy), (y.kind, x.kind), self._habits)

    @property
    def _habits(self) -> dict[Any, int]:
        return self._x.flags.habits if self._x.flags else {}

    def _use(self, state: Packed, y: Port, x: Port) -> None:
        self._state, self._buffer, self._y, self._x = state, state.buffer, y, x
        self._predicted, self._now, self._previewed = state["predicted"], state["now"], state["preview"]
        self._block = state.block
        self._scalars: Any = state.buffer.data
        self._apply(self._settings)

    def _admit(self, y: Table, x: Table) -> Table:
        """Make room for the names of checked tables, and note their kinds. If it raises, nothing changed.

        Returns the inputs, with zeros for the flags that they leave out.
        """
        ports = self._y, self._x
        names, habits = (self._y.admit(y), self._x.admit(x)), self._habits
        if self._x.flags:
            x = x._replace(names=names[1]) if x.names is None and names[1] != self._x.names else x
            x, habits = self._x.flags.settle(x, self._x.names, None if self._floats else int(not self._state["rows"]))
        kinds = [
            port.kind if table.kind is type(None) or not table.values.size and table.kind is not dict
            or table.kind is float and len(new) != 1 else table.kind
            for port, table, new in zip(ports, (y, x), names, strict=True)
        ]  # fmt: skip
        if names == (self._y.names, self._x.names) and kinds == [self._y.kind, self._x.kind] and habits == self._habits:
            return x
        state = self._state
        if (len(names[0]), len(names[1])) != (self._y.size, self._x.size):
            if max(map(len, names)) > MAX_CHANNELS:
                raise InputError(f"the model is too large: the limit is {MAX_CHANNELS:,} channels or inputs")
            state = self._allocate(*names)
            state.inherit(self._state, self._state.block, state.block)
        policies = [
            "fixed" if port.policy == "unnamed" and new != port.names else port.policy
            for port, new in zip(ports, names, strict=True)
        ]
        self._adopt(state, names, policies, kinds, habits)
        return x

    def _read_inputs(self, x: Any) -> Table:
        return as_row(None if self._x.policy == "ignore" else x, self._x.role, self._x.names)

    def _enter(self, y: Any, x: Any) -> None:
        """The careful route into the buffer, for a row of a new kind or with new names, or a bad one."""
        row, inputs = as_row(y, self._y.role, self._y.names), self._read_inputs(x)
        inputs = self._admit(row, inputs)
        self._reserve(self._state["rows"] + 1)
        self._y.target[:], self._x.target[:] = self._y.arrange(row)[0], self._x.arrange(inputs)[0]

    def _known_inputs(self, inputs: Table) -> Array:
        """Inputs for a prediction. A learning model passes over the names that it has not learnt from."""
        if self._x.policy != "grow" or inputs.names is None:
            names = self._x.admit(inputs)
            inputs = inputs._replace(names=None) if self._x.policy == "unnamed" and names != self._x.names else inputs
        if self._habits:
            inputs = self._x.flags.settle(inputs, self._x.names, None)[0]  # type: ignore[union-attr]
        return self._x.arrange(inputs)

    def _read_tables(self, Y: Any, X: Any, rejects: Rejects = None, t: Any = None) -> tuple[Table, Table]:
        """The one place where tables enter, and their labels are used."""
        rows = self._y.labelled(as_table(Y, self._y.role, self._y.names, rejects, t))
        if X is None or self._x.policy == "ignore":
            return rows, Table(np.empty((len(rows.values), 0)), (), type(None))
        bad: Rejects = None if rejects is None else {}
        inputs = self._x.labelled(as_table(X, self._x.role, self._x.names, bad))
        if bad and rejects is not None:  # by the rows that they go with
            numbers = matched(rows, inputs._replace(values=np.arange(len(inputs.values))), self._x.role).values
            rejects.update({row: bad[number] for row, number in enumerate(numbers.tolist()) if number in bad} | rejects)
        inputs = matched(rows, inputs, self._x.role)
        return rows if rows.times else rows._replace(times=inputs.times), inputs

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._state, self._block.copy(), self._y, self._x, self._clock)

    def _rewind(self, snapshot: Snapshot) -> None:
        snapshot.state.block[:] = snapshot.block
        if snapshot.y is not self._y:
            self._use(snapshot.state, snapshot.y, snapshot.x)
        if snapshot.clock is not self._clock:
            self._set_clock(snapshot.clock)
        self._apply(self._settings)

    def _apply(self, settings: dict[str, float | None]) -> None:
        for name, value in settings.items():
            self._state[name] = value or 0.0

    def _set_clock(self, clock: Clock) -> None:
        self._clock = clock

    def _step_inputs(self, inputs: Array) -> Array:
        return inputs

    def _needed(self, horizon: int) -> list[int]:
        """For each input, how many coming rows of it a forecast needs."""
        return [horizon] * self._x.size

    def _check_stack(self, xs: bool = True) -> None:
        if not xs and self._needed(1):
            raise InputError(f"a forecast needs the coming values of {self._x.role} {self._x.names[0]!r}")

    def _run_panel(self, blocks: Array, slots: Array, rows: Array, out: Pass, threads: int) -> bool:
        return False

    def _dump(self) -> dict[str, Any]:
        labels = {kind: label for label, kind in KINDS.items()}
        ports = self._y, self._x
        return {
            "names": [port.names for port in ports],
            "policies": [port.policy for port in ports],
            "kinds": [labels[port.kind] for port in ports],
            "fields": self._state.dump(),
            "version": FORMAT,
            "habits": dict(self._habits),
            "clock": self._clock.dump(),
        }

    def _load(self, state: dict[str, Any]) -> None:
        packed = self._allocate_for(state)
        if [packed.sizes["channel"], packed.sizes["input"] - self._input_start] != list(map(len, state["names"])):
            raise ValueError("the names do not fit the model")
        version = state.get("version", 1)
        packed.restore(state["fields"], version)
        self._upgrade(packed, version)
        self._adopt(
            packed,
            state["names"],
            state["policies"],
            [KINDS[kind] for kind in state["kinds"]],
            dict(state.get("habits", {})),
        )
        self._set_clock(self._clock.restored(state["clock"]) if version > 1 else self._clock)
