"""The filter's move over a time other than one step, with the control held.

A move is a stack of rows [A - I; D; c], transposed, above the factor of its noise. Keeping A - I keeps a slow
mode accurate beside a stiff one. Two moves compose exactly, and a short one is a series in the generator N:

    [A - I; D; c] = sum [w_k N^k; w_{k+1} D N^k; w_{k+1} c N^k]        Q(dt) = sum w_{k+1} Q_k

    continuous time       N = F          w_k = dt^k / k!       Q_{k+1} = NQ_k + Q_kN'
    A - I is nilpotent    N = A - I      w_k = dt choose k     Q_{k+1} = NQ_k + Q_kN' + NQ_kN'
"""

import math

from ..linalg.dense import add, cholesky, clear, copy, multiply, padded
from ..linalg.householder import absorb
from ..runtime.jit import inline, kernel
from ..runtime.pointers import Mat, corner
from .filter_layout import Filter, Overrides, System, control_of, state_noise_of, transition_of

SPANS = 4  # moves' worth of room
_SHORT, _TERMS = 0.25, 15  # the series is summed where |F| dt is under this, and then needs so many terms


@kernel
def _product(out: Mat, A: Mat, B: Mat, rows: int, n: int) -> None:
    multiply(out, A, B, rows, n, padded(n), rows, n)


@kernel
def _copy_rows(out: Mat, rows: Mat, count: int, n: int) -> None:
    for i in range(count):
        copy(out[i], rows[i], padded(n))


@kernel
def _then(first: Mat, second: Mat, n: int, tall: int, spare: Mat) -> None:
    """Make `first` the move that is it and then `second`, which may be the same."""
    _product(spare, first, second, tall + n, n)
    for i in range(tall + n):
        add(spare[i], 1.0, first[i], padded(n))
        if i < tall:
            add(spare[i], 1.0, second[i], padded(n))
    _copy_rows(corner(first, tall, 0), corner(second, tall, 0), n, n)
    _copy_rows(first, spare, tall, n)
    absorb(corner(first, tall, 0), corner(spare, tall, 0), n, n, padded(n), n)


@kernel
def _series(out: Mat, generator: Mat, dt: float, continuous: bool, n: int, tall: int, term: Mat, spare: Mat) -> bool:
    """Returns False if the noise of so short a time is not a covariance."""
    width = padded(n)
    weight = dt
    cov = corner(term, tall, 0)
    moved = corner(spare, tall, 0)
    _copy_rows(term, generator, tall, n)
    for i in range(tall + n):
        clear(out[i], width)
    for i in range(n):
        clear(cov[i], width)
        for k in range(i + 1):
            add(cov[i], generator[tall + k, i], generator[tall + k], width)
    for k in range(1, _TERMS + n if continuous else 2 * n + 1):
        for i in range(tall + n):
            add(out[i], weight, term[i], width)
        weight *= (dt if continuous else dt - k) / (k + 1)
        _product(spare, term, generator, tall + n, n)
        left = False
        for i in range(n):
            for j in range(n):
                cov[i, j] = moved[j, i]
        if not continuous:
            _product(term, cov, generator, n, n)
        for i in range(n):
            add(cov[i], 1.0, moved[i], width)
            add(cov[i], 0.0 if continuous else 1.0, term[i], width)
        _copy_rows(term, spare, tall, n)
        for i in range(tall + n):
            for j in range(n):
                left |= term[i, j] != 0.0
        if not left:
            break
    for i in range(n):
        for j in range(i):
            out[tall + i, j] = out[tall + j, i]
    return cholesky(corner(out, tall, 0), n) or continuous


@inline
def _generator(overrides: Overrides, system: System, out: Mat, n: int, tall: int) -> None:
    if system.rate_rows:
        _copy_rows(out, system.rates, tall, n)
        _copy_rows(corner(out, tall, 0), system.density, n, n)
        return
    _copy_rows(out, transition_of(system, overrides), n, n)
    _copy_rows(corner(out, n, 0), control_of(system, overrides), tall - n - 1, n)
    copy(out[tall - 1], system.state_offset, padded(n))
    _copy_rows(corner(out, tall, 0), state_noise_of(system, overrides), n, n)
    for i in range(n):
        out[i, i] -= 1.0


@inline
def _halvings(generator: Mat, dt: float, n: int) -> int:
    """How often the time must be halved for the series to converge quickly."""
    norm = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += max(abs(generator[i, j]), abs(generator[j, i]))
        norm = max(norm, total)
    halvings = 0
    while norm * dt > _SHORT:
        dt /= 2
        halvings += 1
    return halvings


@inline
def _whole_steps(move: Mat, generator: Mat, steps: int, n: int, tall: int, spare: Mat) -> None:
    """By squaring."""
    _copy_rows(move, generator, tall + n, n)
    bit = 1
    while 2 * bit <= steps:
        bit *= 2
    while bit > 1:
        bit //= 2
        _then(move, move, n, tall, spare)
        if steps & bit:
            _then(move, generator, n, tall, spare)


@inline
def noise_of_move(kf: Filter) -> Mat:
    """After `find_move`."""
    return corner(kf.spans, kf.system.states + kf.inputs + 1, 0)


@kernel
def find_move(kf: Filter, dt: float) -> bool:
    """Leave the move over `dt` at the top of `spans`. Returns False if there is no such move.

    A discrete model takes whole steps. It takes fractions too if A - I is nilpotent, which is the caller's to know.
    """
    n = kf.system.states
    tall = n + kf.inputs + 1
    size = tall + n
    continuous = kf.system.rate_rows > 0
    move = kf.spans
    generator, term, spare = corner(move, size, 0), corner(move, 2 * size, 0), corner(move, 3 * size, 0)
    _generator(kf.overrides, kf.system, generator, n, tall)
    sound = True
    if continuous or dt < 1.0 or dt != math.floor(dt):
        halvings = _halvings(generator, dt, n) if continuous else 0
        sound = _series(move, generator, dt * 0.5**halvings, continuous, n, tall, term, spare)
        for _ in range(halvings):
            _then(move, move, n, tall, spare)
    else:
        _whole_steps(move, generator, int(dt), n, tall, spare)
    for i in range(size):
        for j in range(n):
            sound &= abs(move[i, j]) < 1e150
        if i < n:
            move[i, i] += 1.0
    return sound


@kernel
def discretise(kf: Filter) -> bool:
    """Carry out the order `dt`, by giving the row its own move. Returns False if there is no such move."""
    overrides, n = kf.overrides, kf.system.states
    orders = overrides.orders
    orders.timed = 0.0
    if orders.dt == 1.0:
        return True
    sound = find_move(kf, orders.dt)
    _copy_rows(overrides.transition, kf.spans, n, n)
    _copy_rows(overrides.control, corner(kf.spans, n, 0), kf.inputs, n)
    copy(overrides.state_offset, kf.spans[n + kf.inputs], padded(n))
    _copy_rows(overrides.state_noise, noise_of_move(kf), n, n)
    orders.transition = orders.state_noise = orders.control = orders.state_offset = 1.0
    return sound
