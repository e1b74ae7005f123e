"""The compiled reading of a dict, against its Python body."""

import collections
import decimal
import fractions
import json
import sys

import numpy as np
import pandas as pd
import pytest

from onlinekf.runtime.dicts import copier, copy_values

NAMES = ("flow", "level", 3, ("a", 1), "x" * 40)
SLOTS = {name: slot for slot, name in enumerate(NAMES)}
NUMBERS = [0.5, -1.0, -1, True, None, np.nan, np.inf, np.float32(2), np.int64(7), decimal.Decimal("1.5")]
NUMBERS += [fractions.Fraction(1, 3), 2**70]
MISFITS = ["1.5", b"1", [1.0], 1j, 10**400, pd.NA, object()]


def read(row, function=None):
    target = np.full(len(NAMES) + 2, 9.0)
    taken = (function or copier(NAMES, target[1:-1]))(row, NAMES, SLOTS, target[1:-1])
    assert target[0] == target[-1] == 9.0
    return target[1:-1] if taken else None


def test_any_subset_in_any_order_is_read_as_python_reads_it():
    rng, outcomes = np.random.default_rng(0), collections.Counter()
    keys, values = [*NAMES, "other"], NUMBERS * 4 + MISFITS
    for _ in range(2000):
        chosen = [keys[i] for i in rng.permutation(len(keys))[: rng.integers(len(keys) + 1)]]
        chosen = [json.loads(json.dumps(key)) if type(key) is str and rng.random() < 0.5 else key for key in chosen]
        row = {key: values[rng.integers(len(values))] for key in chosen}
        np.testing.assert_equal(found := read(row), read(row, copy_values))
        outcomes[found is None] += 1
    assert min(outcomes[True], outcomes[False]) > 500
    np.testing.assert_equal(read({3.0: 1, "flow": -1.0, "level": None}), [-1, np.nan, 1, np.nan, np.nan])


def test_no_reference_is_gained_or_lost():
    key, stranger, value, text = "".join(["lev", "el"]), object(), float("1.25"), "".join(["n", "o"])
    watched = key, stranger, value, text, NAMES, SLOTS
    before = [*map(sys.getrefcount, watched)]
    for _ in range(100):
        assert read({key: value})[1] == 1.25
        assert read({stranger: value}) is None and read({key: text}) is None
    assert [*map(sys.getrefcount, watched)] == before


def test_a_value_that_empties_its_row_does_no_harm():
    class Fickle:
        def __float__(self):
            row.clear()
            return 2.0

    row = {"flow": Fickle(), "level": 1.0}
    found = read(row)
    assert found is None or found[0] == 2.0


def test_names_must_fit_their_target():
    with pytest.raises(ValueError, match="do not fit"):
        copier(NAMES, np.zeros(4))
