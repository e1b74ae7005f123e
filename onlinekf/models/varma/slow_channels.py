"""The equation of a channel that is seldom seen in two rows running.

EM cannot learn it: nearly all its rows are guesses, which confirm the parameters that made them. So its
equation is fitted to the errors at the ends of its gaps, by Gauss-Newton steps:

    y_t - y_{t-1} = theta'(1, y_{t-1}, each other channel's change and last value, inputs) + u_t

Through a gap, GUESS follows that equation from the last value, and SLOPE its derivative by theta. Zero is a
random walk, and theta leaves zero only as far as the evidence goes (James and Stein's rule).
"""

import math

from ...linalg.dense import clear, copy, padded
from ...linalg.givens import include, renew_prior, solve
from ...linalg.householder import absorb
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, length, mat, vec
from ...statespace.family import FORGETTING, X, Y
from .lags import COEF, INTERCEPT, LAGGED, WINDOW, Z

PARTNERS = 16  # the equation uses this many of the first channels, and of the first inputs

SLOW = LAGGED.extend()
PACE = SLOW.state("pace", "channel", 6, since=2)
ADJACENT, VALUES, GUESS, VARIANCE, ENDS, NOISE_SIZE = range(6)  # ADJACENT: the share of values that follow a value
ROWS_EACH = 5
TERMS = SLOW.learnt("slow_terms", "slow_row", "slow_term", since=2)  # for each channel: these rows, then U
THETA, SLOPE, WEIGHTS, PRIOR, SQUARES = range(ROWS_EACH)
PARTNER = SLOW.derived("partner", "partner")  # only its length is used
WORK = SLOW.scratch("slow_work", 3, "slow_term")
STACK = SLOW.scratch("slow_stack", "channel", "channel")

_SLOW, _WATCHED = 0.25, 0.5  # with ADJACENT below these, the equation is used; and is learnt, to be ready
_PACE_RATE = 0.05
_PRIOR_ROWS = 2.0
_LEAST_MEMORY = 0.15  # of the last value, at the end of a gap: with less, the slope by its own lag would vanish
_OWN_EVIDENCE, _OTHER_EVIDENCE = 6.0, 1.5  # what chance explains, in noise variances: the first two terms; each other


@inline
def is_slow(b: Vec, j: int) -> bool:
    return mat(b, PACE)[j, ADJACENT] < _SLOW and mat(b, PACE)[j, ENDS] > 0.0


@inline
def _terms_of(b: Vec, j: int) -> Mat:
    return corner(mat(b, TERMS), j * (length(b, TERMS) // length(b, Y)), 0)


@inline
def _count(b: Vec) -> int:
    """The number of terms. The target's column follows them."""
    return length(b, TERMS) // length(b, Y) - ROWS_EACH - 1


@kernel
def _follow(b: Vec, j: int, now: Vec, first: bool) -> None:
    """One more row of channel j's gap. `now` is the row's estimate, and Z holds its regressors."""
    pace, terms, row, partners = mat(b, PACE)[j], _terms_of(b, j), mat(b, WORK)[0], length(b, PARTNER)
    count, window = _count(b), vec(b, WINDOW)
    if first:
        pace[GUESS], pace[VARIANCE] = window[j], 0.0
        clear(terms[SLOPE], padded(count + 1))
    row[0], row[1], memory = b[INTERCEPT], pace[GUESS], 1.0 + terms[THETA, 1]
    for i in range(partners):
        used = i != j and not is_slow(b, i) and mat(b, PACE)[i, VALUES] > 0.0
        row[2 + 2 * i], row[3 + 2 * i] = (now[i] - window[i], window[i]) if used else (0.0, 0.0)
    for c in range(2 + 2 * partners, count):
        row[c] = vec(b, Z)[c - 1 - 2 * partners]
    for c in range(count):
        pace[GUESS] += terms[THETA, c] * row[c]
        terms[SLOPE, c] = memory * terms[SLOPE, c] + row[c]
    pace[VARIANCE] = memory * memory * pace[VARIANCE] + 1.0


@kernel
def _learn(b: Vec, j: int, value: float, gap: float) -> None:
    pace, terms, work, count = mat(b, PACE)[j], _terms_of(b, j), mat(b, WORK), _count(b)
    theta, weights, triangle, row, zeros = terms[THETA], terms[WEIGHTS], corner(terms, ROWS_EACH, 0), work[0], work[1]
    keep, weight, width = math.pow(b[FORGETTING], gap), 1.0 / pace[VARIANCE], padded(count + 1)
    pace[ENDS] = keep * pace[ENDS] + 1.0
    clear(zeros, width)
    for c in range(count + 1):
        weights[c] *= keep
        terms[PRIOR, c] *= keep
    for c in range(count):
        terms[SQUARES, c] += (weight * terms[SLOPE, c] ** 2 - terms[SQUARES, c]) / pace[ENDS]
        if terms[SQUARES, c] > 0.0:
            renew_prior(
                weights, triangle, terms[PRIOR], c, _PRIOR_ROWS * terms[SQUARES, c], row, count + 1, width, zeros
            )
    copy(row, terms[SLOPE], width)
    row[count] = value - pace[GUESS]
    for c in range(count):
        row[count] += theta[c] * row[c]
    include(weights, triangle, row, weight, count + 1, width, zeros)
    variance, kept, left = weights[count] / pace[ENDS], work[2], weights[count]
    for first, stop in (0, 2), (2, count):
        explained, chance = 0.0, _OWN_EVIDENCE if first == 0 else 0.0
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
    memory = min(1.0, max(1.0 + theta[1], math.pow(_LEAST_MEMORY, 1.0 / gap)))
    if memory > 1.0 + theta[1]:  # keep the long-run effects
        for c in range(count):
            theta[c] *= (
                1.0 if c == 1 or 2 <= c < 2 + 2 * length(b, PARTNER) and c % 2 == 0 else (memory - 1.0) / theta[1]
            )
    theta[1], pace[NOISE_SIZE] = memory - 1.0, math.sqrt(left / pace[ENDS])


@inline
def watch(b: Vec, j: int, now: Vec, gap: float, value: float, learning: bool) -> None:
    """Channel j at the row `gap` rows after its last value. A gap teaches only if it was followed throughout."""
    pace, observed = mat(b, PACE)[j], not math.isnan(value)
    if learning and pace[ADJACENT] < _WATCHED and (pace[VARIANCE] > 0.0 if gap > 1.0 else not observed):
        _follow(b, j, now, gap == 1.0)
        if observed:
            _learn(b, j, value, gap)
    if observed or not learning:
        pace[VARIANCE] = 0.0
    if observed and learning:
        pace[VALUES] += 1.0
        pace[ADJACENT] += ((1.0 if gap == 1.0 else 0.0) - pace[ADJACENT]) * max(_PACE_RATE, 1.0 / pace[VALUES])


@kernel
def impose(b: Vec, noise: Mat) -> None:
    """Put the slow channels' equations, in reduced form, in their columns of COEF and of the noise's factor."""
    n, first, coef, stack, partners = length(b, Y), 1 + length(b, X), mat(b, COEF), mat(b, STACK), length(b, PARTNER)
    for j in range(n):
        if is_slow(b, j):
            theta = _terms_of(b, j)[THETA]
            for r in range(length(b, COEF)):
                coef[r, j] = 0.0
            for r in range(n):
                noise[r, j] = 0.0
            coef[0, j], coef[first + j, j] = theta[0], 1.0 + theta[1]
            for c in range(2 + 2 * partners, _count(b)):
                coef[c - 1 - 2 * partners, j] = theta[c]
            for i in range(partners):
                if not is_slow(b, i):
                    coef[first + i, j] += theta[3 + 2 * i] - theta[2 + 2 * i]
                    for r in range(length(b, COEF)):
                        coef[r, j] += theta[2 + 2 * i] * coef[r, i]
                    for r in range(n):
                        noise[r, j] += theta[2 + 2 * i] * noise[r, i]
    for j in range(n):
        copy(stack[j], noise[j], padded(n))
        clear(noise[j], padded(n))
        noise[j, j] = mat(b, PACE)[j, NOISE_SIZE] if is_slow(b, j) else 0.0
    absorb(noise, stack, n, n, padded(n), n)
