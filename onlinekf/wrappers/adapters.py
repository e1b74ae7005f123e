"""Three adapters that put a forecaster anywhere in a river pipeline."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from river import base

from .. import registry
from ..steps.row import LARGEST
from ..stream.access import tap
from ..stream.access.facts import innermost
from ..stream.forecaster import Forecaster
from ..stream.interface.saved import Saved
from ..stream.interface.types import Filled, RowLike, TableLike, Time, Values
from ..stream.tables import Table, as_table, to_float
from .nowcaster import Nowcaster


def forecaster(name: str, model: Forecaster | Nowcaster) -> Forecaster | Nowcaster:
    if not isinstance(model, Forecaster | Nowcaster):
        raise TypeError(f"{name} must be one of onlinekf's forecasters, not {model!r}")
    return model


class _Adapter(Saved):
    def __init__(self, model: Forecaster | Nowcaster) -> None:
        self.model = model

    @property
    def model(self) -> Forecaster | Nowcaster:
        return self._model

    @model.setter
    def model(self, model: Forecaster | Nowcaster) -> None:
        self._model, self._forecaster = forecaster("model", model), innermost(model)

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"model"}

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": registry.public("VARMA")()}


class Imputer(_Adapter, base.MiniBatchTransformer):
    """A transformer that fills in missing features, from their past and from those that are present.

    A pipeline transforms a row both before and after learning it, and gets the same answer each time: a
    row equal to the one just learnt is taken to be that row, as often as earlier rows came back.
    Features never observed are left out.

    Examples
    --------
    >>> from onlinekf import VARMA
    >>> imputer = Imputer(VARMA())
    >>> for _ in range(10):
    ...     imputer.learn_one({"a": 7.0, "b": 1.0})
    >>> imputer.transform_one({"b": 1.0})
    {'a': 7.0, 'b': 1.0}
    """

    def __init__(self, model: Forecaster | Nowcaster) -> None:
        super().__init__(model)
        self._learnt: dict[Any, float] | None = None
        self._seen: dict[Any, None] = {}
        self._echoes = [0, 0]  # how often the latest row has come back; and the most for any row, once that is known
        self._table: tuple[Table, Any] | None = None  # the latest that was learnt, and the same filled

    def _dump(self) -> dict[str, Any]:
        return {"learnt": copy.copy(self._learnt), "seen": tuple(self._seen), "echoes": list(self._echoes)}

    def _load(self, state: dict[str, Any]) -> None:
        self._learnt, self._seen = state["learnt"], dict.fromkeys(state["seen"])
        self._echoes = [int(count) for count in state.get("echoes", (0, 0))]

    def _present(self, x: Any) -> dict[Any, float]:
        found = {name: value for name, value in x.items() if type(value) is float and -LARGEST <= value <= LARGEST}
        if len(found) == len(x):
            return found
        cells = ((name, to_float(value, "channel", name)) for name, value in x.items())
        return {name: value for name, value in cells if value == value}

    def _known(self) -> Any:
        """The features that have been observed: all those of a model that came trained."""
        return self._seen or dict.fromkeys(tap.learnt_names(self._forecaster))

    def _moved_on(self) -> None:
        self._echoes[1], self._learnt = max(self._echoes), None

    def learn_one(self, x: dict[Any, Any], t: Time | None = None) -> None:
        present, seen = self._present(x), self._known()
        self._model.learn_one(present, t=t)
        if self._learnt is not None and self._learnt != present:
            self._moved_on()
        self._learnt, self._echoes[0], self._table = present, 0, None
        if not (seen is self._seen and present.keys() <= seen.keys()):
            self._seen = seen | dict.fromkeys(name for name in self._model.names if name in present)

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, Any]:
        present, echoes, seen = self._present(x), self._echoes, self._known()
        just_learnt = self._learnt == present and (echoes[0] < echoes[1] or not echoes[1])
        if just_learnt:
            echoes[0] += 1
        elif self._learnt is not None:
            self._moved_on()
        if seen.keys() <= present.keys():
            return present
        names, values = tap.estimate_of(self._forecaster, None if just_learnt else present)
        return {name: value for name, value in zip(names, values.tolist(), strict=True) if name in seen} | present

    def learn_many(self, X: TableLike) -> None:
        table, seen = as_table(X, "channel", ()), self._known()
        filled = self._model.replay(X).filled
        present = {
            name for name, column in zip(table.names or (), table.values.T, strict=False) if not np.isnan(column).all()
        }
        self._seen = seen | dict.fromkeys(name for name in self._model.names if name in present)
        last = zip(table.names or (), table.values[-1:].ravel().tolist(), strict=False)
        self._learnt, self._echoes[0], self._table = self._present(dict(last)), 0, (table, filled)

    def transform_many(self, X: TableLike) -> Filled:
        """Each row is filled from itself and those before it. A table equal to the one just learnt is that one."""
        table = as_table(X, "channel", ())
        if (
            self._table
            and self._table[0].names == table.names
            and np.array_equal(self._table[0].values, table.values, True)
        ):
            return self._table[1]
        return copy.deepcopy(self._model).replay(X).filled


class OneStep(_Adapter, base.Regressor):
    """A regressor whose prediction is the forecaster's next row, for `progressive_val_score`.

    The features go to the forecaster as its inputs.
    """

    def learn_one(self, x: RowLike, y: RowLike, t: Time | None = None) -> None:
        self._model.learn_one(y, x, t=t) if t is not None else self._model.learn_one(y, x)

    def learn_many(self, X: TableLike, y: TableLike) -> None:
        self._model.learn_many(y, X)

    def predict_one(self, x: RowLike) -> Values:
        return self._model.predict_one({} if x is None else x)


class Surprise(_Adapter, base.AnomalyDetector):
    """An anomaly detector. A row's score is the root mean square of its standardised innovation.

    Ordinary rows score about 1. Channels that are missing, or cannot be predicted yet, do not count. The
    first move of a channel that had never moved counts as three deviations.
    """

    def learn_one(self, x: RowLike, t: Time | None = None) -> None:
        self._model.learn_one(x, t=t) if t is not None else self._model.learn_one(x)

    def learn_many(self, X: TableLike) -> None:
        self._model.learn_many(X)

    def score_one(self, x: RowLike) -> float:
        return tap.surprise_of(self._forecaster, x)
