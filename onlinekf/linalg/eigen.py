"""Eigenvalues of a small symmetric matrix, by Jacobi's rotations."""

import math

from ..runtime.jit import kernel
from ..runtime.pointers import Mat

_SWEEPS = 50


@kernel
def diagonalise(A: Mat, axes: Mat, n: int) -> None:
    """Leave the eigenvalues on A's diagonal, and the eigenvectors in the rows of `axes`."""
    for i in range(n):
        for j in range(n):
            axes[i, j] = 1.0 if i == j else 0.0
    for _ in range(_SWEEPS):
        turned = False
        for p in range(n):
            for q in range(p):
                if A[p, q] * A[p, q] > 1e-34 * abs(A[p, p] * A[q, q]) + 1e-60:
                    cotangent, turned = (A[q, q] - A[p, p]) / (2.0 * A[p, q]), True
                    t = math.copysign(1.0, cotangent) / (abs(cotangent) + math.sqrt(1.0 + cotangent * cotangent))
                    c = 1.0 / math.sqrt(1.0 + t * t)
                    for k in range(n):
                        A[k, p], A[k, q] = c * (A[k, p] - t * A[k, q]), c * (A[k, q] + t * A[k, p])
                    for M in A, axes:
                        for k in range(n):
                            M[p, k], M[q, k] = c * (M[p, k] - t * M[q, k]), c * (M[q, k] + t * M[p, k])
                    A[p, q] = A[q, p] = 0.0
        if not turned:
            return
