"""The bare filter step of NAG's G13EBF, and the change of coordinates that makes it cheap."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dgeqrf, dormqr

from ... import checks
from ...errors import SingularInnovationError
from ...linalg import factors
from ...linalg.dense import padded
from ...linalg.householder import combined_step
from ...runtime.pointers import Array


def _system(A: Any, B: Any, C: Any, S: Any) -> tuple[Array, Array, Array, Array]:
    n = len(checks.matrix("A", A))
    shaped = checks.matrix
    return shaped("A", A, n, n), shaped("B", B, n), shaped("C", C, None, n), shaped("S", S, n, n)


def hessenberg_basis(A: Array, C: Array) -> Array:
    """The orthogonal U that makes [CU'; UAU'] lower trapezoidal."""
    m, n = C.shape
    stack = np.vstack([C, A, np.eye(n)])  # it becomes [CU'; UAU'; U']
    for i in range(0, n - 1, m):
        mirrors, scales = dgeqrf(stack[i : min(i + m, n), i:].T)[:2]
        stack[:, i:] = dormqr("R", "N", mirrors, scales, stack[:, i:], len(stack))[0]
        stack[m + i : m + n] = dormqr("L", "T", mirrors, scales, stack[m + i : m + n], n)[0]
    return stack[m + n :].T.copy()


def observer_hessenberg(
    A: ArrayLike, B: ArrayLike, C: ArrayLike, S: ArrayLike
) -> tuple[Array, Array, Array, Array, Array]:
    """Bring a constant system to lower observer Hessenberg form, for `sqrt_step(..., hessenberg=True)`.

    Returns UAU', UB, CU', the lower triangular factor of U SS' U', and the orthogonal U. The state in the
    new coordinates is Ux.
    """
    A, B, C, S = _system(A, B, C, S)
    U = hessenberg_basis(A, C)
    return np.tril(U @ A @ U.T, len(C)), U @ B, np.tril(C @ U.T), factors.triangle((U @ S).T).T, U


def sqrt_step(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    S: ArrayLike,
    R_sqrt: ArrayLike,
    Q_sqrt: ArrayLike | None = None,
    hessenberg: bool = False,
    tol: float = 0.0,
) -> tuple[Array, Array, Array]:
    """One combined measurement and time update of the square-root covariance filter.

    The model is x' = Ax + Bw, y = Cx + v. `S`, `R_sqrt` and `Q_sqrt` are factors (P = SS') of the predicted
    state covariance, var v and var w; `Q_sqrt=None` is the identity. With `hessenberg`, the system must
    come from `observer_hessenberg`. No argument is changed.

    Returns the next S, the gain AK and the factor of the innovation covariance H; both factors are lower
    triangular. The next predicted state is Ax + AK(y - Cx). Raises `SingularInnovationError` if the
    reciprocal condition number of H's factor, in the 1-norm, is below max(tol, m² machine epsilon).

    >>> S, AK, H_sqrt = sqrt_step([[1.0]], [[1.0]], [[1.0]], [[3.0]], [[4.0]])
    >>> float(H_sqrt[0, 0]), round(float(AK[0, 0]), 12)
    (5.0, 0.36)
    """
    A, B, C, S = _system(A, B, C, S)
    (m, n), tol = C.shape, checks.number("tol", tol)
    noise = B if Q_sqrt is None else B @ checks.matrix("Q_sqrt", Q_sqrt, B.shape[1])
    noises, width = noise.shape[1], padded(m + n)
    compound, top, work = np.zeros((n, width)), np.zeros((m + n, width)), np.zeros((noises + n, width))
    compound[:, :m], compound[:, m : m + n] = C.T, A.T
    if hessenberg and np.abs(np.tril(compound, -1)).max() > 1e-13 * np.abs(compound).max():
        raise ValueError("A and C are not in lower observer Hessenberg form: call observer_hessenberg first")
    if hessenberg:
        compound = np.triu(compound)
    top[:m, :m] = factors.triangle(checks.matrix("R_sqrt", R_sqrt, m).T)
    work[:noises, m : m + n] = noise.T
    combined_step(top, work, factors.triangle(S.T), compound, noises, bool(hessenberg))
    H = top[:m, :m]
    reciprocal, limit = 1.0 / np.linalg.cond(H.T, 1), max(tol, m * m * np.finfo(float).eps)
    if not reciprocal >= limit:
        raise SingularInnovationError(
            f"the innovation covariance is singular: its factor's reciprocal condition number is "
            f"{reciprocal:.3g}, below {limit:.3g}"
        )
    return top[m:, m : m + n].T.copy(), np.linalg.solve(H, top[:m, m : m + n]).T, H.T.copy()
