import numpy as np
import pytest

import onlinekf as okf
from onlinekf.models.auto.panel import weigher, weights


@pytest.mark.parametrize("content", [None, b"", b"\0" * (4 * weigher.WEIGHT_COUNT + 32)])
def test_missing_or_damaged_weights_are_named(content, tmp_path, monkeypatch):
    if content is not None:
        (tmp_path / weights.NAME).write_bytes(content)
    monkeypatch.setattr(weights.resources, "files", lambda _: tmp_path)
    with pytest.raises(RuntimeError, match="missing" if content is None else "damaged"):
        weights.read_weights()


@pytest.mark.compiled
def test_the_compiled_layers_are_those_of_the_file():
    model = okf.Auto()
    model.learn_many(np.random.default_rng(0).normal(size=60).cumsum())
    model.forecast_dist(1 + 4)
    state, ends = model._state, np.cumsum([rows * columns for rows, columns in weigher.LAYERS])
    parts = np.split(weights.read_weights().astype(float), ends[:-1])
    standing, by_horizon, hidden, last = (part.reshape(shape) for part, shape in zip(parts, weigher.LAYERS))
    first = np.r_[state["standing"], 1] @ standing + np.r_[state["for_horizon"], 1] @ by_horizon
    outputs = np.r_[np.maximum(np.r_[np.maximum(first, 0), 1] @ hidden, 0), 1] @ last
    np.testing.assert_allclose(state["layers"][3, : weigher.OUTPUTS], outputs, atol=1e-4)  # in single precision


@pytest.mark.compiled
def test_the_trainers_network_is_the_compiled_one():
    torch = pytest.importorskip("torch")
    from training.network import Network

    network, flat = Network(), torch.tensor(weights.read_weights())
    for layer, part in zip(network.layers, flat.split([rows * columns for rows, columns in weigher.LAYERS])):
        table = part.reshape(-1, layer.out_features)
        layer.weight.data, layer.bias.data = table[:-1].T, table[-1]
    model = okf.Auto()
    model.learn_many(np.random.default_rng(0).normal(size=60).cumsum())
    dist, state = model.forecast_dist(5), model._state
    inputs = [torch.tensor(state[name]).float() for name in ("standing", "for_horizon", "forecasts")]
    squashed = inputs[1][: weigher.EXPERTS]  # the experts' distances from their centre, which the trainer has plainly
    distances = 1.5 * squashed / (1 - 0.3 * squashed.abs())
    knots, _ = network(inputs[0][None], inputs[1][None, None], distances[None, None], distances[None])
    scale, centre = np.polyfit(distances.numpy(), state["forecasts"], 1)
    expected = centre + scale * knots.detach().numpy()[0, 0, [1, 3, 5]]
    np.testing.assert_allclose(dist.quantile([0.05, 0.5, 0.95])[:, -1, 0], expected, atol=1e-3)
