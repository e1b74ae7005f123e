"""The equation of a channel that is seldom seen in two rows running.

EM cannot learn it: nearly all its rows are guesses, which confirm the parameters that made them. So its
equation is fitted to the errors at the ends of its gaps, by Gauss-Newton steps:

    y_t - y_{t-1} = theta'(1, y_{t-1}, each other channel's change and last value, inputs) + u_t

Through a gap, `guess` follows that equation from the last value, and SLOPE its derivative by theta. Zero is a
random walk, and theta leaves zero only as far as the evidence goes (James and Stein's rule).
"""

import math

from ...linalg.dense import clear, copy, padded
from ...linalg.givens import include, renew_prior, solve
from ...linalg.householder import absorb
from ...runtime.fields import Record, Rows, rare, scratch, size, state
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner
from .lags import Lagged

PARTNERS = 16  # the equation uses this many of the first channels, and of the first inputs


class Pace(Record):
    adjacent: float  # the share of a channel's values that follow a value
    values: float
    guess: float
    variance: float  # of the guess, in that of one row's noise
    ends: float  # of gaps, learnt from
    noise: float


class SlowChannels(Lagged):
    partners: int = size("partner")
    term_rows: int = size("slow_row")
    pace: Rows[Pace] = state("channel", Pace, since=2)
    terms: Mat = rare("slow_row", "slow_term", saved="slow_terms", since=2)
    slow_work: Mat = scratch(3, "slow_term")
    slow_stack: Mat = scratch("channel", "channel")


THETA, SLOPE, WEIGHTS, PRIOR, SQUARES, ROWS_EACH = range(6)  # a channel's rows of the terms; then comes its triangle U

_SLOW, _WATCHED = 0.25, 0.5  # with `adjacent` below these, the equation is used; and is learnt, to be ready
_BRISK, _STRAY_GAPS = 0.55, 2.0  # above the first, what so few gaps have taught is dropped, and takes no room in a Bank
_PACE_RATE = 0.05
_PRIOR_ROWS = 2.0
_LEAST_MEMORY = 0.15  # of the last value, at the end of a gap: with less, the slope by its own lag would vanish
_OWN_EVIDENCE, _OTHER_EVIDENCE = 6.0, 1.5  # what chance explains, in noise variances: the first two terms; each other


@inline
def is_slow(varma: SlowChannels, j: int) -> bool:
    return varma.pace[j].adjacent < _SLOW and varma.pace[j].ends > 0.0


@inline
def _terms_of(varma: SlowChannels, j: int) -> Mat:
    return corner(varma.terms, j * (varma.term_rows // varma.channels), 0)


@inline
def _count(varma: SlowChannels) -> int:
    """The number of terms. The target's column follows them."""
    return varma.term_rows // varma.channels - ROWS_EACH - 1


@kernel
def _follow(varma: SlowChannels, j: int, now: Vec, first: bool) -> None:
    """One more row of channel j's gap. `now` is the row's estimate, and Z holds its regressors."""
    pace = varma.pace[j]
    terms = _terms_of(varma, j)
    row = varma.slow_work[0]
    partners = varma.partners
    count = _count(varma)
    window = varma.window
    if first:
        pace.guess = window[j]
        pace.variance = 0.0
        clear(terms[SLOPE], padded(count + 1))
    row[0] = varma.intercept
    row[1] = pace.guess
    memory = 1.0 + terms[THETA, 1]
    for i in range(partners):
        used = i != j and not is_slow(varma, i) and varma.pace[i].values > 0.0
        row[2 + 2 * i], row[3 + 2 * i] = (now[i] - window[i], window[i]) if used else (0.0, 0.0)
    for c in range(2 + 2 * partners, count):
        row[c] = varma.z[c - 1 - 2 * partners]
    for c in range(count):
        pace.guess += terms[THETA, c] * row[c]
        terms[SLOPE, c] = memory * terms[SLOPE, c] + row[c]
    pace.variance = memory * memory * pace.variance + 1.0


@inline
def _solve_shrunk(weights: Vec, triangle: Mat, count: int, variance: float, theta: Vec, kept: Vec) -> float:
    """The channel's own two terms, and then the rest, each shrunk by what chance explains. Returns the squares left."""
    left = weights[count]
    for first, stop in (0, 2), (2, count):
        explained = 0.0
        chance = _OWN_EVIDENCE if first == 0 else 0.0
        for c in range(first, stop):
            explained += weights[c] * triangle[c, count] ** 2
            chance += _OTHER_EVIDENCE if first and weights[c] > 0.0 else 0.0
        share = max(0.0, 1.0 - chance * variance / explained) if explained > 0.0 else 0.0
        left += (1.0 - share) ** 2 * explained
        for c in range(first, stop):
            kept[c] = triangle[c, count]
            triangle[c, count] *= share
    solve(triangle, count, theta)
    for c in range(count):
        triangle[c, count] = kept[c]
    return left


@inline
def _limit_memory(theta: Vec, count: int, partners: int, gap: float) -> None:
    memory = min(1.0, max(1.0 + theta[1], math.pow(_LEAST_MEMORY, 1.0 / gap)))
    if memory > 1.0 + theta[1]:  # keep the long-run effects
        for c in range(count):
            theta[c] *= 1.0 if c == 1 or 2 <= c < 2 + 2 * partners and c % 2 == 0 else (memory - 1.0) / theta[1]
    theta[1] = memory - 1.0


@kernel
def _learn(varma: SlowChannels, j: int, value: float, gap: float) -> None:
    pace = varma.pace[j]
    terms = _terms_of(varma, j)
    work = varma.slow_work
    count = _count(varma)
    theta = terms[THETA]
    weights = terms[WEIGHTS]
    triangle = corner(terms, ROWS_EACH, 0)
    row = work[0]
    zeros = work[1]
    keep = math.pow(varma.forgetting, gap)
    weight = 1.0 / pace.variance
    width = padded(count + 1)
    pace.ends = keep * pace.ends + 1.0
    clear(zeros, width)
    for c in range(count + 1):
        weights[c] *= keep
        terms[PRIOR, c] *= keep
    for c in range(count):
        terms[SQUARES, c] += (weight * terms[SLOPE, c] ** 2 - terms[SQUARES, c]) / pace.ends
        if terms[SQUARES, c] > 0.0:
            renew_prior(
                weights, triangle, terms[PRIOR], c, _PRIOR_ROWS * terms[SQUARES, c], row, count + 1, width, zeros
            )
    copy(row, terms[SLOPE], width)
    row[count] = value - pace.guess
    for c in range(count):
        row[count] += theta[c] * row[c]
    include(weights, triangle, row, weight, count + 1, width, zeros)
    left = _solve_shrunk(weights, triangle, count, weights[count] / pace.ends, theta, work[2])
    _limit_memory(theta, count, varma.partners, gap)
    pace.noise = math.sqrt(left / pace.ends)


@kernel
def _discard(varma: SlowChannels, j: int) -> None:
    for row in range(varma.term_rows // varma.channels):
        clear(_terms_of(varma, j)[row], padded(_count(varma) + 1))
    varma.pace[j].ends = varma.pace[j].noise = 0.0


@inline
def watch(varma: SlowChannels, j: int, now: Vec, gap: float, value: float, learning: bool) -> None:
    """Channel j at the row `gap` rows after its last value. A gap teaches only if it was followed throughout."""
    pace = varma.pace[j]
    observed = not math.isnan(value)
    if learning and pace.adjacent < _WATCHED and (pace.variance > 0.0 if gap > 1.0 else not observed):
        _follow(varma, j, now, gap == 1.0)
        if observed:
            _learn(varma, j, value, gap)
    if observed or not learning:
        pace.variance = 0.0
    if observed and learning:
        pace.values += 1.0
        pace.adjacent += ((1.0 if gap == 1.0 else 0.0) - pace.adjacent) * max(_PACE_RATE, 1.0 / pace.values)
        if pace.adjacent > _BRISK and 0.0 < pace.ends <= _STRAY_GAPS:
            _discard(varma, j)


@kernel
def impose(varma: SlowChannels, noise: Mat) -> None:
    """Put the slow channels' equations, in reduced form, in their columns of `coef` and of the noise's factor."""
    n = varma.channels
    first = 1 + varma.inputs
    coef = varma.coef
    stack = varma.slow_stack
    partners = varma.partners
    for j in range(n):
        if is_slow(varma, j):
            theta = _terms_of(varma, j)[THETA]
            for r in range(varma.regressors):
                coef[r, j] = 0.0
            for r in range(n):
                noise[r, j] = 0.0
            coef[0, j] = theta[0]
            coef[first + j, j] = 1.0 + theta[1]
            for c in range(2 + 2 * partners, _count(varma)):
                coef[c - 1 - 2 * partners, j] = theta[c]
            for i in range(partners):
                if not is_slow(varma, i):
                    coef[first + i, j] += theta[3 + 2 * i] - theta[2 + 2 * i]
                    for r in range(varma.regressors):
                        coef[r, j] += theta[2 + 2 * i] * coef[r, i]
                    for r in range(n):
                        noise[r, j] += theta[2 + 2 * i] * noise[r, i]
    for j in range(n):
        copy(stack[j], noise[j], padded(n))
        clear(noise[j], padded(n))
        noise[j, j] = varma.pace[j].noise if is_slow(varma, j) else 0.0
    absorb(noise, stack, n, n, padded(n), n)
