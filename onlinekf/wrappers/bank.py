"""`Bank`: one model for each of many keys, in stacked arrays."""

import copy
import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import narwhals as nw
import numpy as np
from river import base

from .. import checks, registry
from ..errors import InputError, InputTypeError
from ..runtime.packed import check_size
from ..runtime.pointers import Array
from ..statespace import stacks
from ..statespace.passes import Pass
from ..stream.estimator import Compiled, Saved
from ..stream.forecaster import MAX_HORIZON
from ..stream.protocol import core
from ..stream.results import Replay
from ..stream.tables import Names, Table

_MOST_BYTES = 2**37


def _key_list(keys: Any) -> list[Any]:
    if isinstance(keys, str) or not hasattr(keys, "__iter__"):
        raise InputTypeError(f"keys must hold one key for each row, not {keys!r}")
    series = nw.from_native(keys, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return series.to_list()
    return (
        keys.astype("datetime64[us]" if keys.dtype.kind == "M" else keys.dtype, copy=False).tolist()
        if isinstance(keys, np.ndarray)
        else list(keys)
    )


class Bank(Saved):
    """A copy of `prototype` for each key, made when the key first appears. All keys share the channels.

    Parameters
    ----------
    prototype
        An `RLS` with one target, or a forecaster. It may have learnt already.
    threads
        How many threads share out the keys during a call.
    on_error
        With "raise", a bad row refuses the whole call. With "skip", that row alone is left out, its results
        are NaN, and it is listed in `rejected`.

    Examples
    --------
    >>> from onlinekf import VARMA
    >>> bank = Bank(VARMA())
    >>> bank.learn_many(["a", "b"] * 5, [7.0, 2.0] * 5)
    >>> bank.forecast(1)[0, :, 0], bank["b"].predict_one()
    (array([7., 2.]), 2.0)
    """

    def __init__(self, prototype: Any, *, threads: int = 1, on_error: str = "raise") -> None:
        if not isinstance(prototype, Compiled):
            raise TypeError(
                f"prototype must be an RLS with one target, or a forecaster that is no wrapper, not {prototype!r}"
            )
        core(prototype).check_stack()
        self.prototype, self.threads = prototype, checks.integer("threads", threads, 1, 1024)
        self.on_error = checks.choice("on_error", on_error, ("raise", "skip"))
        self.rejected: list[tuple[Hashable, InputError]] = []  # the latest call's
        self._core = core(copy.deepcopy(prototype))  # has every name, and the state of a new key
        self._regression = isinstance(prototype, base.Regressor)
        self._slots: dict[Hashable, int] = {}
        self._free: list[int] = []
        self._blocks = np.empty((0, len(self._core.state.block)))

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"prototype": registry.public("VARMA")()}

    def _inner(self) -> Any:
        return self._core.model

    def _places(self) -> Array:
        return np.fromiter(self._slots.values(), np.int64, len(self._slots))

    def _dump(self) -> dict[str, Any]:
        places = self._places()
        blocks = self._blocks[: len(places)] if (places == np.arange(len(places))).all() else self._blocks[places]
        return {"model": self._core.model, "keys": list(self._slots), "fields": self._core.state.dump(blocks)}

    def _load(self, state: dict[str, Any]) -> None:
        if type(state["model"]) is not type(self.prototype):
            raise ValueError("the keys' model is not the prototype's")
        self._core, self._slots = core(copy.deepcopy(state["model"])), dict(zip(state["keys"], itertools.count()))
        self._blocks = np.zeros((len(self._slots), len(self._core.state.block)))
        self._core.state.restore(state["fields"], self._blocks)

    @property
    def names(self) -> Names:
        """The channels, in the order of every array that the bank returns."""
        return self._core.channels.names

    def keys(self) -> list[Hashable]:
        """The keys, in the order of their first rows."""
        return list(self._slots)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._slots)

    def __len__(self) -> int:
        return len(self._slots)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._slots

    def __getitem__(self, key: Hashable) -> Any:
        """A standalone copy of a key's model."""
        block, model = self._blocks[self._slots[key]], copy.deepcopy(self._core.model)
        core(model).state.block[:] = block
        return model

    def __delitem__(self, key: Hashable) -> None:
        """Forget a key. If it comes again, it starts afresh."""
        self._free.append(self._slots.pop(key))

    def freeze(self) -> None:
        """Stop every key, and those to come, from learning parameters."""
        self._set_frozen(1.0)

    def unfreeze(self) -> None:
        self._set_frozen(0.0)

    def _set_frozen(self, value: float) -> None:
        if self._regression:
            raise TypeError("an RLS cannot be frozen")
        self._core.state["frozen"] = self._core.state.within(self._blocks, "frozen")[:] = value

    def _read(self, keys: list[Any], count: int, Y: Any, X: Any) -> tuple[Table, Array, Array, list[int]]:
        """Check `count` rows, whose keys repeat `keys`, and make room for their names."""
        model, rejects = self._core, dict[int, InputError]()
        table, inputs = model.read_tables(Y, X, rejects)
        if len(table.values) != count:
            raise InputError(f"wrong length: there are {count} keys for {len(table.values)} rows")
        rejected = [(keys[t % len(keys)], error) for t, error in sorted(rejects.items())]
        if rejected and self.on_error == "raise":
            raise type(rejected[0][1])(f"key {rejected[0][0]!r}: {rejected[0][1]}")
        before, regression = model.state, self._regression
        if regression and table.values.shape[1] != 1:
            raise InputError(f"wrong shape: a bank of RLS has one target, not {table.values.shape[1]}")
        table = table._replace(names=None, kind=float) if regression else table
        model.admit(table, inputs)
        if model.state is not before:
            blocks = np.tile(model.state.block, (len(self._blocks), 1))
            model.state.inherit(before, self._blocks, blocks)
            self._blocks = blocks
        self.rejected = rejected
        controls = model.step_inputs(model.inputs.arrange(inputs))
        return table, model.channels.arrange(table), controls, sorted(rejects)

    def _new_keys(self, keys: list[Any]) -> list[Hashable]:
        try:
            new = list(dict.fromkeys(itertools.filterfalse(self._slots.__contains__, keys)))
            if set(map(type, new)) - {int, str} and any(key is None or key != key for key in new):
                raise TypeError("one is missing")
        except TypeError as error:
            raise InputTypeError(f"every row needs a key that is text, a number or a tuple: {error}") from None
        if self._blocks.shape[1] * 8 * (len(self) + len(new)) > _MOST_BYTES:
            raise InputError(f"the bank is too large: the limit is {_MOST_BYTES / 2**30:.0f} GiB")
        return new

    def _place(self, keys: list[Any], new: list[Hashable]) -> Array:
        """Each key's slot, after giving the new ones theirs."""
        used, reused = len(self._slots) + len(self._free), min(len(new), len(self._free))
        stop = used + len(new) - reused
        if stop > len(self._blocks):
            blocks = np.empty((max(stop, used + used // 8), self._blocks.shape[1]))
            blocks[:used], self._blocks = self._blocks[:used], blocks
        places = [self._free.pop() for _ in range(reused)]
        self._blocks[places] = self._blocks[used:stop] = self._core.state.block
        self._slots.update(zip(new, itertools.chain(places, range(used, stop)), strict=True))
        if len(new) == len(keys) and not reused:
            return np.arange(used, stop)
        return np.fromiter(map(self._slots.__getitem__, keys), np.int64, len(keys))

    def _run(self, keys: Any, Y: Any, X: Any, record: bool) -> tuple[Table, Pass]:
        frame = nw.from_native(Y, eager_only=True, pass_through=True)
        if isinstance(keys, str) and isinstance(frame, nw.DataFrame):
            if keys not in frame.columns:
                raise InputError(f"the frame has no key column {keys!r}")
            keys, Y = frame.get_column(keys).to_native(), frame.drop(keys).to_native()
        if self._regression and len(getattr(Y, "shape", ())) == 2 and len(getattr(X, "shape", ())) == 1:
            Y, X = X, Y  # in the order of RLS.replay
        new = self._new_keys(keys := _key_list(keys))
        table, rows, inputs, bad = self._read(keys, len(keys), Y, X)
        return table, self._learn(self._place(keys, new), rows, inputs, bad, record)

    def _learn(self, slots: Array, rows: Array, inputs: Array, bad: list[int], record: bool) -> Pass:
        out, slots[bad] = Pass.empty(len(rows) if record else 0, rows.shape[1]), -1
        stacks.run_rows(self._core.family, self._core.state, self._blocks, slots, rows, inputs, out, self.threads)
        if record:
            out.predicted[bad] = out.std[bad] = out.filled[bad] = np.nan
            out.logliks[bad] = 0.0
        return out

    def learn_many(self, keys: Any, Y: Any, X: Any = None) -> None:
        """Learn rows in arrival order. `keys` has each row's key, or names a column of the frame `Y`.

        `X` holds the inputs. For an `RLS`, `Y` is the target and `X` the features.
        """
        self._run(keys, Y, X, record=False)

    def replay(self, keys: Any, Y: Any, X: Any = None) -> Replay:
        """Learn like `learn_many`, and return what was predicted and filled in at each row."""
        table, out = self._run(keys, Y, X, record=True)
        predicted, std, filled = (self._core.channels.dress(table, values) for values in out[:3])
        return Replay(predicted, std, filled, float(out.logliks.sum()))

    def replay_panel(self, Y: Any, X: Any = None, keys: Any = None) -> Replay:
        """The same for an array (rows, keys, channels), and inputs likewise. Keys are 0, 1, ... unless given."""
        Y = np.asanyarray(Y)
        if Y.ndim not in (2, 3) or not Y.size or X is not None and np.shape(X)[:2] != Y.shape[:2]:
            raise InputError(f"a panel and its inputs must have shape (rows, keys, channels), and it has {Y.shape}")
        (count, width), model = Y.shape[:2], self._core
        numbered, keys = keys is None, list(range(width)) if keys is None else _key_list(keys)
        new = keys if numbered and not self._slots else self._new_keys(keys)
        if len(keys) != width or len(new) != width and len(set(keys)) != width:
            raise InputError(f"the panel needs {width} different keys")
        X = X if X is None else np.asanyarray(X).reshape(count * width, -1)
        _, rows, inputs, bad = self._read(keys, count * width, Y.reshape(count * width, *Y.shape[2:]), X)
        slots = self._place(keys, new)
        logliks = model.state.within(self._blocks, "loglik")
        before = logliks[slots]
        out = Pass.empty(*rows.shape)
        if bad or not model.run_panel(self._blocks, slots, rows.reshape(count, width, -1), out, self.threads):
            out = self._learn(np.tile(slots, count), rows, inputs, bad, record=True)
        predicted, std, filled = (values.reshape(Y.shape) for values in out[:3])
        return Replay(predicted, std, filled, float((logliks[slots] - before).sum()))

    def nowcast(self) -> Array:
        """Each key's latest row with its gaps estimated: (keys, channels), in the order of `keys()`."""
        return self._core.state.within(self._blocks, "now")[self._places()]

    def forecast(self, horizon: int, xs: Any = None) -> Array:
        """Every key's next rows: (horizon, keys, channels). `xs` is (horizon, keys, inputs)."""
        model, keys, n = self._core, len(self), len(self.names)
        count, inputs = checks.integer("horizon", horizon, 0, MAX_HORIZON) * keys, model.inputs.names
        check_size(count * (n + len(inputs)) / 8, "the horizon, for so many keys,")
        model.check_stack(xs is not None)
        given = np.full((count, len(inputs)), np.nan)
        if xs is not None and inputs:
            given = checks.finite("xs", xs)
            if given.shape[:2] != (horizon, keys) or given.size != count * len(inputs):
                raise InputError(f"xs must have shape {(horizon, keys, len(inputs))}, not {given.shape}")
        given = model.step_inputs(given.reshape(count, len(inputs)))
        blocks, out = self._blocks[self._places()], Pass.empty(count, n)
        model.state.within(blocks, "frozen")[:] = 1.0
        slots, rows = np.tile(np.arange(keys), horizon), np.full((count, n), np.nan)
        stacks.run_rows(model.family, model.state, blocks, slots, rows, np.ascontiguousarray(given), out, self.threads)
        return out.predicted.reshape(horizon, keys, n)
