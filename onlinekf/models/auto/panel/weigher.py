"""The network that weighs the experts, and gives the quantiles and the mean around their weighted mean.

It has two hidden layers of rectified units. training/ holds its twin in torch, and makes its weights.
"""

import itertools
import math

from ....linalg.dense import add, least_of, scale, total_of
from ....runtime.fields import Part, Record, derived, run, scratch
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Mat, Vec, greater, load_wide, magnitude, splat_wide, store_wide
from ....runtime.singles import SINGLES_WIDTH, add_singles, load_singles, store_singles
from ....steps.row import KNOTS
from .features import FOR_HORIZON, STANDING, horizon_features, standing_features
from .knots import deviation_of
from .layout import EXPERTS, LANES, LOSS_KINDS, Panel, Panels

WIDTH = 128
OUTPUTS = 96  # a score for each expert; then the heads below; then padding
MERIT_HEADS = EXPERTS  # slopes, by which each kind of merit adds to the scores
MEDIAN_HEAD = MERIT_HEADS + LOSS_KINDS
STEP_HEADS = MEDIAN_HEAD + 1  # the logarithms of the steps between neighbouring knots
MEAN_HEAD = STEP_HEADS + len(KNOTS) - 1
HEAD_SCALE = 0.3  # the heads count in this share of the spread
LEAST_STEP, MOST_STEP = -8.0, 6.0

# The layers in the weights' file: inputs by outputs. The last input of each is the constant 1.
LAYERS = (STANDING + 1, WIDTH), (FOR_HORIZON + 1, WIDTH), (WIDTH + 1, WIDTH), (WIDTH + 1, OUTPUTS)
_STANDING_AT, _HORIZON_AT, _HIDDEN_AT, _OUTPUT_AT, WEIGHT_COUNT = itertools.accumulate(
    map(math.prod, LAYERS), initial=0
)
_MIDDLE = len(KNOTS) // 2


_LONGEST_WAIT = 128.0  # values for which an answer serves, on a long and calm feed
_WAIT_SHARE = 0.2  # and on a short one, as a share of its values


class Weighing(Record):
    """What the network says at one horizon. It moves slowly, so it can serve for later rows too."""

    weights: Vec = run(EXPERTS)
    knots: Vec = run(len(KNOTS))  # the quantiles less the weighted mean, in the panel's error units
    mean: float  # likewise
    std: float


class Weigher(Part):
    address: Vec = derived(1, saved="weights_address")
    standing: Vec = scratch(STANDING)
    for_horizon: Vec = scratch(FOR_HORIZON)
    layers: Mat = scratch(4, WIDTH)  # the first layer's standing part; the two hidden layers; the outputs
    active: Mat = scratch(2, STANDING)  # the inputs that are not zero, and where their weights start
    fresh: Weighing = scratch(Weighing, saved="fresh_weighing")


@inline
def longest_wait(count: float) -> float:
    """For how many more values an answer may serve, when a channel has had so many."""
    return min(_LONGEST_WAIT, math.floor(_WAIT_SHARE * count))


@kernel
def _layer(weigher: Weigher, at: int, inputs: Vec, count: int, least: float, out: Vec, width: int) -> None:
    """out = the inputs, raised to `least`, times the layer that starts `at`, plus its constants."""
    values, starts = weigher.active[0], weigher.active[1]
    used = 0
    for i in range(count):
        values[used] = max(least, inputs[i])
        starts[used] = float(at + i * width)
        used += values[used] != 0.0
    address = weigher.address[0]
    for c in range(0, width, SINGLES_WIDTH):
        sums = load_singles(address, at + count * width + c)
        for i in range(used):
            sums = add_singles(sums, values[i], load_singles(address, int(starts[i]) + c))
        store_singles(out, c, sums)


@kernel
def study(weigher: Weigher, panel: Panel, unit: float) -> None:
    """The part of the network that all horizons share. `weigh` may then follow, any number of times."""
    standing_features(panel, unit, weigher.standing)
    _layer(weigher, _STANDING_AT, weigher.standing, STANDING, -math.inf, weigher.layers[0], WIDTH)


@inline
def _softmax(weigher: Weigher, outputs: Vec, weights: Vec) -> None:
    highest = splat_wide(-math.inf)
    for at in range(0, EXPERTS, LANES):
        score = load_wide(outputs, at)
        for kind in range(LOSS_KINDS):
            score = score + outputs[MERIT_HEADS + kind] * load_wide(weigher.standing, kind * EXPERTS + at)
        store_wide(weights, at, score)
        highest = greater(highest, score)
    top = -least_of(0.0 - highest)
    total = 0.0
    for k in range(EXPERTS):
        weights[k] = math.exp(weights[k] - top)
        total += weights[k]
    scale(weights, 1.0 / total, EXPERTS)


@inline
def weighted_mean(forecasts: Vec, weights: Vec) -> float:
    """It is exact if the experts agree."""
    total = splat_wide(0.0)
    for at in range(0, EXPERTS, LANES):
        total = total + load_wide(weights, at) * (load_wide(forecasts, at) - forecasts[0])
    return forecasts[0] + total_of(total)


@kernel
def weigh(
    weigher: Weigher, panels: Panels, j: int, unit: float, horizon: float, position: float, serves: float, out: Weighing
) -> None:
    """Weigh the experts' `forecasts`, which are for this horizon and position."""
    first, second, outputs = weigher.layers[1], weigher.layers[2], weigher.layers[3]
    size = horizon_features(panels, j, unit, horizon, position, serves, weigher.standing, weigher.for_horizon)[1]
    _layer(weigher, _HORIZON_AT, weigher.for_horizon, FOR_HORIZON, -math.inf, first, WIDTH)
    add(first, 1.0, weigher.layers[0], WIDTH)
    _layer(weigher, _HIDDEN_AT, first, WIDTH, 0.0, second, WIDTH)
    _layer(weigher, _OUTPUT_AT, second, WIDTH, 0.0, outputs, OUTPUTS)
    _softmax(weigher, outputs, out.weights)

    centre = weighted_mean(panels.forecasts, out.weights)
    distances = splat_wide(0.0)
    for at in range(0, EXPERTS, LANES):
        distances = distances + load_wide(out.weights, at) * magnitude(load_wide(panels.forecasts, at) - centre)
    spread = HEAD_SCALE * (size + total_of(distances)) / unit
    out.knots[_MIDDLE] = spread * outputs[MEDIAN_HEAD]
    for k in range(_MIDDLE):
        down = math.exp(min(MOST_STEP, max(LEAST_STEP, outputs[STEP_HEADS + k])))
        up = math.exp(min(MOST_STEP, max(LEAST_STEP, outputs[STEP_HEADS + _MIDDLE + k])))
        out.knots[_MIDDLE - k - 1] = out.knots[_MIDDLE - k] - spread * down
        out.knots[_MIDDLE + k + 1] = out.knots[_MIDDLE + k] + spread * up
    out.std = deviation_of(out.knots)
    out.mean = out.knots[_MIDDLE] + 0.1 * outputs[MEAN_HEAD] * (out.knots[2 * _MIDDLE] - out.knots[0])
