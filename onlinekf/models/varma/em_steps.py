"""The two steps of the default VARMA's online EM. `em_kernel` has the filter around them, and names the columns."""

import math

from ...linalg.dense import clear, copy, one_if, padded
from ...linalg.givens import include, renew_prior, solve_many
from ...linalg.stability import shrink
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, corner, load, store
from ...steps.row import is_observed
from .em_layout import OnlineEm
from .lags import regressors
from .slow_channels import impose, is_slow

_PRIOR_ROWS = 2.0  # the random-walk prior is worth this many typical rows
_LEAST_PRIOR = 1e-6  # the share of that prior which never fades: it keeps forgetting from winding up
_PATIENCE, _PATIENCE_EACH = 10.0, 2.0  # a series' prior fades after so many changes, and so many for each regressor
_MA_RADIUS = 0.995  # beyond it, the residuals would never forget their start
# Statistics gathered at poor parameters go stale. Each row takes this much weight from the past:
_STALE_GUESSES = 2.5  # for the share of it that was guessed,
_STALE_ABSENCE = 4.0  # for the share from before a channel appeared,
_STALE_RESIDUALS = 0.5  # and for having MA residuals among the regressors
_FLUSH = 0.8  # the most of each new row's weight that is taken from the past, as the past was guesswork
_HISTORY = 10.0  # rows for each regressor that the past is worth when a channel appears


@inline
def _is_live(varma: OnlineEm, j: int) -> bool:
    return is_observed(varma.seen[j]) or varma.moments.live[j] > 0.0


@inline
def _kept_share(varma: OnlineEm, channels: float) -> float:
    """Of the past, at this row. `channels` are live."""
    moments, n, size = varma.moments, varma.channels, varma.window_size
    if moments.count == 0.0 or varma.held:
        return varma.forgetting
    least = moments.count
    for j in range(n):
        least = min(least, moments.live[j]) if _is_live(varma, j) else least
    stale = _STALE_GUESSES * moments.guessed / moments.count + _STALE_ABSENCE * (1.0 - least / moments.count)
    if size > n * varma.ar_order:
        stale += _STALE_RESIDUALS
    share = varma.forgetting * (1.0 - min(_FLUSH, stale) / (moments.count + 1.0))
    if least == 0.0:
        share *= min(1.0, _HISTORY * (1.0 + channels * size / n) / moments.count)
    return share


@kernel
def _discount(varma: OnlineEm, factor: float) -> None:
    moments = varma.moments
    for j in range(moments.width):
        moments.information[j] *= factor
        moments.prior[j] *= factor
    for j in range(varma.channels):
        moments.live[j] *= factor
        moments.observed[j] *= factor
    moments.count *= factor
    moments.guessed *= factor
    moments.square *= factor * factor


@inline
def _add_outer_product(varma: OnlineEm, w: Mat, rows: int) -> None:
    """E[zz' | data]: one row for the mean, and one for each source of the factor."""
    moments, n, first = varma.moments, varma.channels, 1 + varma.inputs
    for i in range(-1, rows):
        source = varma.joint.mean if i < 0 else w[i]
        z = regressors(varma)
        if i >= 0:
            clear(z, padded(first))
        for j in range(varma.window_size):
            z[first + j] = source[padded(n) + j]
        for j in range(n):
            change = source[j] - (z[first + j] if varma.ar_order else 0.0)
            z[varma.regressors + j] = change if moments.live[j] else 0.0
        include(moments.information, moments.triangle, z, 1.0, moments.width, padded(moments.width), varma.zeros)


@inline
def _renew(varma: OnlineEm, column: int, target: float, patience: float, count: float) -> None:
    """A column's prior, which fades once its `count` has passed the `patience`."""
    moments, width = varma.moments, varma.moments.width
    target *= min(1.0, max(_LEAST_PRIOR, (patience / count) ** 2))
    renew_prior(
        moments.information, moments.triangle, moments.prior, column, target, varma.z, width, padded(width), varma.zeros
    )


@inline
def _renew_priors(varma: OnlineEm, channels: float) -> None:
    habits, n, k = varma.habits, varma.channels, varma.inputs
    patience = _PATIENCE + _PATIENCE_EACH * (k + channels * varma.window_size / n)
    if varma.intercept == 1.0 and (varma.moments.count == 1.0 or varma.moments.prior[0] > 0.0):  # a step is no trend
        _renew(varma, 0, _PRIOR_ROWS, patience, 1.0 + varma.rows)
    for c in range(1, varma.moments.width):
        j = n + c - 1 if c <= k else (c - 1 - k) % n
        if habits.moves[j] > 0.0:
            target = habits.scale[j] if c >= varma.regressors else max(_PRIOR_ROWS * habits.scale[j], habits.jump[j])
            _renew(varma, c, target, patience, habits.moves[j])


@kernel
def gather(varma: OnlineEm, w: Mat, rows: int) -> None:
    """The E-step: discount the past, and add this row's expected outer product and the prior."""
    moments = varma.moments
    channels = missing = 0.0
    for j in range(varma.channels):
        channels += one_if(_is_live(varma, j))
        missing += one_if(_is_live(varma, j) and math.isnan(varma.seen[j]))
    share = _kept_share(varma, channels)
    if share < 1.0:
        _discount(varma, share)
    moments.count += 1.0
    moments.square += 1.0
    moments.guessed += missing / channels
    for j in range(varma.channels):
        moments.live[j] += one_if(_is_live(varma, j))
        moments.observed[j] += one_if(is_observed(varma.seen[j]))
    _add_outer_product(varma, w, rows)
    if varma.held == 0.0:
        _renew_priors(varma, channels)


@inline
def _degrees_of_freedom(varma: OnlineEm) -> float:
    """The rows, less the coefficients that the data have fitted and the prior has not."""
    information, triangle, d = varma.moments.information, varma.moments.triangle, varma.regressors
    fitted = 0.0
    squares = varma.z  # each column's, which unlike the pivots do not depend on the channels' order
    copy(squares, information, padded(d))
    for i in range(0 if varma.by_pivots else d):
        for c in range(i & -4, d, 4):
            store(squares, c, load(squares, c) + information[i] * load(triangle[i], c) * load(triangle[i], c))
    for c in range(d):
        if information[c] > 0.0 or varma.moments.prior[c] > 0.0:
            fitted += 1.0 - varma.moments.prior[c] / squares[c]
    if not varma.by_pivots:  # that overcounts at first: no more can be fitted than there are rows
        fitted *= varma.moments.count / (varma.moments.count + fitted)
    return max(1.0, varma.moments.count + 1.0 - fitted * varma.moments.square / varma.moments.count)


@kernel
def estimate(varma: OnlineEm) -> None:
    """The M-step: `coef` and `noise` from the regression, with the MA part kept invertible."""
    n = varma.channels
    d = varma.regressors
    p = varma.ar_order
    first = 1 + varma.inputs
    information = varma.moments.information
    triangle = varma.moments.triangle
    coef = varma.coef
    noise = varma.noise
    live = varma.moments.live
    solve_many(triangle, d, n, coef, padded(n), varma.z)
    varma.moments.dof = _degrees_of_freedom(varma)
    stretch = varma.z
    for j in range(n):
        if p > 0 and varma.habits.age[j] > 0.0:
            coef[first + j, j] += 1.0
        stretch[j] = math.sqrt((varma.moments.count + 1.0) / (live[j] + 1.0))
    for i in range(n):
        root = math.sqrt(information[d + i] / varma.moments.dof)
        noise[i, i] = root * stretch[i]
        for j in range(i + 1, n):
            noise[i, j] = root * triangle[d + i, d + j] * stretch[j]
    slow = False
    for j in range(n):
        slow |= is_slow(varma, j)
    if slow:
        impose(varma, noise)
    q = (d - first) // n - p
    if q > 0:
        ma = corner(coef, first + n * p, 0)
        shrink(ma, -1.0, n, q, varma.habits.scale, _MA_RADIUS, varma.power, varma.spare)
