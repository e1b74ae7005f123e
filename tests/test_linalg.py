"""Kernels, run as the plain Python that they also are."""

import numpy as np
import pytest

from onlinekf.linalg import dense
from onlinekf.linalg.eigen import diagonalise

from .support import close


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("band", [3, 44])
def test_a_product_is_the_same_with_any_registers(wide, band, monkeypatch):
    monkeypatch.setattr(dense, "WIDE_REGISTERS", wide)
    rng, out = np.random.default_rng(0), np.zeros((9, 44))
    A, B = rng.normal(size=(9, 44)), np.triu(rng.normal(size=(44, 44)), -band)
    dense.multiply(out, A, B, 9, 44, 44, 9, band)
    close(out, A @ B)


def test_eigenvalues():
    root, axes = np.random.default_rng(0).normal(size=(6, 4)), np.zeros((6, 6))
    diagonalise(A := root @ root.T - np.eye(6), axes, 6)
    close(axes.T * A.diagonal() @ axes, root @ root.T - np.eye(6))
    close(axes @ axes.T, np.eye(6))
