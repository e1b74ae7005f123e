"""The weigher in torch, and its loss."""

from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor, nn

from onlinekf.models.auto.panel import weigher as compiled
from onlinekf.models.auto.panel.features import LOSS_FEATURES
from onlinekf.models.auto.panel.layout import EXPERTS, LOSS_KINDS
from onlinekf.steps.row import KNOTS

_LEVELS = torch.tensor([0.005, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.995])
_EMPHASIS = torch.tensor([1.5, 0.7, 0.7, 1, 1, 1, 1, 2, 1, 1, 1, 1, 0.7, 0.7, 1.5])
_SCORES = [NormalDist().inv_cdf(level) for level in _LEVELS.tolist()]
_BETWEEN_KNOTS = torch.tensor(
    np.array([np.interp(_SCORES, KNOTS, hat) for hat in np.eye(len(KNOTS))]), dtype=torch.float32
)
_MIDDLE = len(KNOTS) // 2
_MEAN_SHARE = 0.03  # of the loss
_MEAN_HUBER = 1.5  # widths of the 99% interval, beyond which an error of the mean counts as linear


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(inputs - 1, outputs) for inputs, outputs in compiled.LAYERS)

    def forward(self, standing: Tensor, for_horizon: Tensor, forecasts: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        """The quantiles at the knots, and the mean. The last horizon's are for the forecasts that came `later`."""
        shared, by_horizon, hidden, last = self.layers
        outputs = last(hidden((shared(standing)[:, None] + by_horizon(for_horizon)).relu()).relu())
        scores, slopes, nudge, steps, lean, _ = outputs.tensor_split(
            [EXPERTS, compiled.MEDIAN_HEAD, compiled.STEP_HEADS, compiled.MEAN_HEAD, compiled.MEAN_HEAD + 1], -1
        )
        merits = standing[:, :LOSS_FEATURES].reshape(-1, LOSS_KINDS, EXPERTS)
        weights = (scores + slopes @ merits).softmax(-1)
        centre = (weights * forecasts).sum(-1, keepdim=True)
        distance = (weights * (forecasts - centre).abs()).sum(-1, keepdim=True)
        spread = compiled.HEAD_SCALE * (1 + distance)
        centre = torch.cat([centre[:, :-1], (weights[:, -1] * later).sum(-1)[:, None, None]], 1)
        median = centre + spread * nudge
        down, up = (spread * steps.clamp(compiled.LEAST_STEP, compiled.MOST_STEP).exp()).split(_MIDDLE, -1)
        knots = torch.cat([median - down.cumsum(-1).flip(-1), median, median + up.cumsum(-1)], -1)
        mean = median.detach() + 0.1 * lean * (knots[..., -1:] - knots[..., :1]).detach()
        return knots, mean[..., 0]

    def flat_weights(self) -> np.ndarray:
        """In the order of the product's file."""
        parts = [torch.cat([layer.weight.T, layer.bias[None]]) for layer in self.layers]
        return np.concatenate([part.detach().numpy().ravel() for part in parts])


def loss_of(knots: Tensor, mean: Tensor, truth: Tensor, floor: Tensor) -> Tensor:
    """The pinball loss, and the mean's squared error, in units of the forecast's own width: all series count alike."""
    quantiles = knots @ _BETWEEN_KNOTS
    floored = torch.maximum(quantiles, floor[..., None]).detach()
    quantiles = floored + (quantiles - quantiles.detach()) * torch.where(floored > quantiles, 0.3, 1.0)
    miss = truth[..., None] - quantiles
    pinball = miss * torch.where(miss > 0, _LEVELS, torch.where(miss < 0, _LEVELS - 1, 0.0))
    width = floored[..., -4] - floored[..., 3] + 0.05 * (floored[..., -1] - floored[..., 0]) + 0.3
    whole_width = floored[..., -1] - floored[..., 0] + 0.3
    error = (mean - truth) / whole_width
    of_mean = nn.functional.huber_loss(error, torch.zeros_like(error), delta=_MEAN_HUBER)
    return ((pinball * _EMPHASIS).mean(-1) / width).mean() + 25 * _MEAN_SHARE * of_mean
