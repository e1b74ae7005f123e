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
    np.testing.assert_allclose(state["layers"][3, : weigher.OUTPUTS], outputs, atol=1e-9)
