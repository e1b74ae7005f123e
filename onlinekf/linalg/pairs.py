"""The square-root updates for two states and one channel, written out as plane rotations.

They give the factors that `householder` does. At this size its loops cost more than their arithmetic, and each
reflection waits for the last one's root, where these roots are taken side by side. The joint columns are
[ y . . . | x0 x1 . . ], and the sources are the rows of W:

    W[0]  [ r  | 0  0 ]      the channel's noise
    W[1]  [ f0 | a  b ]      U is [a b; 0 d], and f = UC'
    W[2]  [ f1 | 0  d ]
"""

import math

from ..runtime.jit import inline
from ..runtime.pointers import Mat, Vec
from .dense import clear
from .householder import UNDERFLOW

LEAST_NOISE = 1e-140  # r, whose square must not underflow
_X0, _X1, _WIDTH = 4, 5, 8


@inline
def lay_out(gain: Vec, W: Mat, r: float, observation: Mat, U: Mat) -> float:
    """Write the sources, which stand as they are if the channel is missing. Returns its deviation."""
    f0 = U[0, 0] * observation[0, 0] + U[0, 1] * observation[1, 0]
    f1 = U[1, 1] * observation[1, 0]
    clear(gain, _WIDTH)
    gain[0] = r
    W[0, 0], W[0, _X0], W[0, _X1] = r, 0.0, 0.0
    W[1, 0], W[1, _X0], W[1, _X1] = f0, U[0, 0], U[0, 1]
    W[2, 0], W[2, _X0], W[2, _X1] = f1, 0.0, U[1, 1]
    return math.sqrt(r * r + f1 * f1 + f0 * f0)


@inline
def condition(mean: Vec, y: float, gain: Vec, W: Mat, std: float) -> float:
    """Rotate W[2], and then W[1], into the noise, which becomes the `gain`. Returns the standardised error."""
    r, f0, f1 = W[0, 0], W[1, 0], W[2, 0]
    a, b, d = W[1, _X0], W[1, _X1], W[2, _X1]
    partial = math.sqrt(r * r + f1 * f1)
    inverse = 1.0 / partial
    taken = f1 * inverse * d
    W[2, 0], W[2, _X1] = 0.0, r * inverse * d

    inverse = 1.0 / std
    cosine, sine = partial * inverse, f0 * inverse
    W[1, 0], W[1, _X0], W[1, _X1] = 0.0, cosine * a, cosine * b - sine * taken
    gain[0], gain[_X0], gain[_X1] = std, sine * a, cosine * taken + sine * b

    z = (y - mean[0]) * inverse
    mean[0] = y
    mean[_X0] += z * gain[_X0]
    mean[_X1] += z * gain[_X1]
    return z


@inline
def _norm(square: float) -> float:
    return math.sqrt(square) if square > UNDERFLOW else 0.0


@inline
def _rotation(kept: float, removed: float, norm: float) -> tuple[float, float]:
    """Its cosine and its sine."""
    return (kept / norm, removed / norm) if norm > 0.0 else (1.0, 0.0)


@inline
def move(U: Mat, W: Mat, transition: Mat, Q: Mat) -> None:
    """The next U: rotate the two rows of WA', (p, s), into the noise's factor Q."""
    a, b, d = W[1, _X0], W[1, _X1], W[2, _X1]
    p0, s0 = a * transition[0, 0] + b * transition[1, 0], a * transition[0, 1] + b * transition[1, 1]
    p1, s1 = d * transition[1, 0], d * transition[1, 1]
    square = Q[0, 0] * Q[0, 0] + p1 * p1
    partial, whole = _norm(square), _norm(square + p0 * p0)

    cosine, sine = _rotation(Q[0, 0], p1, partial)
    taken, left1 = cosine * Q[0, 1] + sine * s1, cosine * s1 - sine * Q[0, 1]
    cosine, sine = _rotation(partial, p0, whole)
    left0 = cosine * s0 - sine * taken
    U[0, 0], U[0, 1] = whole, cosine * taken + sine * s0
    U[1, 1] = _norm(Q[1, 1] * Q[1, 1] + left1 * left1 + left0 * left0)
