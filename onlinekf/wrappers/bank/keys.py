"""The keys of a table's rows."""

import collections
import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from ...errors import InputError, InputTypeError
from ...runtime.pointers import Array
from ...stream.tables import Rejects
from ...stream.time.stamps import as_list, is_date


class Keys(NamedTuple):
    each: list[Any]  # row's key
    distinct: list[Hashable]  # in the order of their first rows
    codes: Array  # each row's place among those; -1 if it has no key


def key_list(keys: Any) -> list[Any]:
    if isinstance(keys, str) or not hasattr(keys, "__iter__"):
        raise InputTypeError(f"keys must hold one key for each row, not {keys!r}")
    return as_list(keys)


def _is_missing(key: Any) -> bool:
    return key is None or type(key).__name__ == "NAType" or key != key


def _runs(keys: Any, each: list[Any]) -> tuple[list[Any], Any]:
    """The first key of each run of equal ones, and the runs' lengths. Only an array of integers is searched."""
    if getattr(getattr(keys, "dtype", None), "kind", "") in ("i", "u") and each:
        numbers = np.asarray(keys)
        if numbers.dtype.kind in "iu" and numbers.ndim == 1 and not np.ma.is_masked(keys):
            starts = np.flatnonzero(np.r_[True, numbers[1:] != numbers[:-1]])
            return numbers[starts].tolist(), np.diff(starts, append=len(each))
    return each, 1


def read_keys(keys: Any, rejects: Rejects = None) -> Keys:
    each, places = key_list(keys), collections.defaultdict[Hashable, int](itertools.count().__next__)
    try:
        firsts, lengths = _runs(keys, each)
        codes = np.repeat(np.fromiter(map(places.__getitem__, firsts), np.int64, len(firsts)), lengths)
        if set(map(type, places)) - {int, str} and any(map(_is_missing, places)):
            if rejects is None:
                raise TypeError("one is missing")
            kept = np.array([not _is_missing(key) for key in places])
            codes = np.where(kept, np.cumsum(kept) - 1, -1)[codes]
            rejects.update({row: InputError(f"row {row} has no key") for row in np.flatnonzero(codes < 0).tolist()})
            return Keys(each, list(itertools.compress(places, kept)), codes)
    except TypeError as error:
        raise InputTypeError(f"every row needs a key that is text, a number or a tuple: {error}") from None
    return Keys(each, list(places), codes)


def long_frame(keys: Any, Y: Any, rejects: Rejects = None) -> tuple[Keys, Any, Any]:
    """The keys, the table without them, and their column's name. With no `Y`, `keys` is the whole frame."""
    if Y is None:
        keys, Y = None, keys
    if getattr(getattr(Y, "index", None), "nlevels", 1) == 2 and (keys is None or isinstance(keys, str)):
        Y = Y.reset_index()  # an index of keys and times
    frame = nw.from_native(Y, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame) or not (keys is None or isinstance(keys, str)):
        return read_keys(keys, rejects), Y, "key"
    if keys is None:
        others = [name for name, kind in frame.schema.items() if not kind.is_numeric()]
        texts = [name for name in others if not is_date(next(iter(frame[name][:1]), None))]
        keys = "unique_id" if "unique_id" in frame.columns else texts[0] if len(texts) == 1 else "key"
    if keys not in frame.columns:
        raise InputError(f"the frame has no key column {keys!r}: name it, as in learn_many('meter', frame)")
    return read_keys(frame.get_column(keys).to_native(), rejects), frame.drop(keys).to_native(), keys
