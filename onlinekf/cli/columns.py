"""Which of a table's columns are a model's channels, and which its inputs."""

import copy
import dataclasses
from typing import Any

import numpy as np

from ..io.tables.sheet import Options
from ..io.tables.table import Table
from ..stream.access.facts import facts, innermost
from .console import StateConflict, tell, usage


def with_inputs(options: Options, model: Any) -> Options:
    """If columns are chosen, the model's inputs are read too."""
    wanted = list[Any](dict.fromkeys([*options.columns, *facts(model).inputs]))
    return dataclasses.replace(options, columns=wanted) if options.columns else options


class Columns:
    """`names` are the channels, as the output has them."""

    def __init__(self, model: Any, table: Table, saved: dict[str, Any] | None) -> None:
        taken, names, source = facts(model), table.names, table.sheet.source.name
        self.inputs, own = list(taken.inputs), taken.channels
        if absent := [name for name in self.inputs if name not in names]:
            raise StateConflict(f"the model needs the input {absent[0]!r}, which is not among the columns of {source}")
        self.names = [name for name in names if name not in self.inputs]
        known, self.by_name = list[Any](saved["names"] if saved else own), True
        if own and not set(own) & {*self.names, *(saved["names"] if saved else ())}:
            self.by_name = False  # a model that learnt from arrays takes the columns in order
            if len(own) != len(self.names) or any(isinstance(n, str) and n != "y" for n in own):
                raise StateConflict(f"the model has the channels {known}, and {source} has {self.names}; see --columns")
        elif known:
            others = [name for name in self.names if name not in known]
            if len(others) == len(self.names) or table.sheet.options.columns and set(known) != set(self.names):
                raise StateConflict(f"the columns {self.names} contradict the saved model, which has {known}")
            if others:
                tell("warning", f"left out, as the saved model does not have them: {others!r:.300}")
            self.names = known
        self._places = [
            [names.index(name) if name in names else -1 for name in group] for group in (self.names, self.inputs)
        ]
        if self.by_name and not known:
            with usage():  # refuse a model that is too large before any output
                copy.deepcopy(innermost(model)).learn_one(dict.fromkeys(self.names))

    def split(self, values: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        """The channels' values, and the `Y` and `X` for the model."""
        Y, X = (np.c_[values, np.full(len(values), np.nan)][:, places] for places in self._places)
        return Y, dict(zip(self.names, Y.T, strict=True)) if self.by_name else Y, X if self.inputs else None
