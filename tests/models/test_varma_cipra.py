import numpy as np
import pytest

import onlinekf as okf

from .. import naive
from ..support import THETA, blank, close, simulate

TWINS = {
    "cipra": naive.cipra,
    "cipra-refined": lambda *arguments: naive.cipra(*arguments, refined=True),
    "cipra-componentwise": naive.componentwise,
}


@pytest.mark.parametrize("method", TWINS)
@pytest.mark.parametrize(("p", "q"), [(1, 0), (2, 0), (1, 1), (2, 2), (0, 1)])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_equals_the_dense_twin(method, p, q, missing):
    Y = blank(np.c_[simulate(120, ma=[THETA]), simulate(120, 1)[:, 0]], missing)
    model = okf.VARMA(p, q, fit_intercept=False, method=method)
    result = model.replay(Y)
    predictions, filled, matrices, sigma = TWINS[method](Y, p, q)[:4]
    close(result.predicted, predictions)
    close(result.filled, filled)
    close(np.r_[model.ar, model.ma], matrices)
    close(model.noise_cov, sigma)
    close(model.forecast_dist(2).cov[0], sigma)
    assert (model.stderr > 0).all()


def test_start_values():
    rng, Y = np.random.default_rng(0), blank(simulate(60), 0.2)
    b, root, sigma = 0.1 * rng.standard_normal((2, 2, 2)), rng.standard_normal((8, 8)), np.array([[2, 1], [1, 3]])
    P = root @ root.T + np.eye(8)
    model = okf.VARMA(1, 1, fit_intercept=False, method="cipra", start_coef=b, start_cov=P, start_noise_cov=sigma)
    predictions, *_, P = naive.cipra(Y, 1, 1, b=b.ravel(), P=P, sigma=sigma)
    close(model.replay(Y).predicted, predictions)
    close(model.stderr.ravel(), np.sqrt(np.diag(P)))


@pytest.mark.parametrize("method", TWINS)
def test_intercept_inputs_forgetting_and_a_late_channel(method):
    rng = np.random.default_rng(0)
    model = okf.VARMA(method=method, forgetting=0.995)
    for t in range(900):
        x = rng.standard_normal()
        row = {"b": 3 + 2 * x + 0.1 * rng.standard_normal()}
        model.learn_one(row | ({"a": rng.standard_normal()} if t > 99 else {}), {"x": x})
    assert model.predict_one({"x": 1.0})["b"] == pytest.approx(5, abs=0.1)


def test_frozen_coefficient_of_a_half():
    model = okf.VARMA(method="cipra", fit_intercept=False, start_coef=[[[0.5]]])
    model.freeze()
    model.learn_many([1.0, -3.0, 10.0])
    assert model.forecast(2) == [5.0, 2.5]
