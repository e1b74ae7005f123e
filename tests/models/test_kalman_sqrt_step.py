import json

import numpy as np
import pytest

import onlinekf as okf

from ..support import close, example, shared

G13EBF = {name: np.array(value) for name, value in example("g13ebf").items()}


def check_published(residuals, state, cov, deviance):
    np.testing.assert_allclose(residuals, G13EBF["residuals"], atol=5.01e-5)
    np.testing.assert_allclose(state, G13EBF["final_predicted_state"], atol=5.01e-5)
    np.testing.assert_allclose(cov[:4, :4], G13EBF["final_predicted_cov_4x4"], rtol=5e-5)
    assert round(deviance, 1) == G13EBF["deviance"]


@pytest.mark.parametrize("hessenberg", [False, True])
def test_g13ebf_by_the_bare_step(hessenberg):
    A, B, C, S, U = *(G13EBF[name] for name in ("A", "B", "C", "S0")), np.eye(6)
    if hessenberg:
        A, B, C, S, U = okf.observer_hessenberg(A, B, C, S)
    x, residuals, deviance = U @ G13EBF["x0"], [], 0
    for y in G13EBF["y"]:
        S, AK, H = okf.sqrt_step(A, B, C, S, G13EBF["R_sqrt"], G13EBF["Q_sqrt"], hessenberg)
        residuals.append(r := y - C @ x)
        x = A @ x + AK @ r
        deviance += 2 * np.log(np.diag(H)).sum() + (np.linalg.solve(H, r) ** 2).sum()
    check_published(residuals, U.T @ x, U.T @ S @ S.T @ U, deviance)


@pytest.mark.parametrize("form", ["dense", "hessenberg"])
def test_g13ebf_by_the_filter(form):
    e = G13EBF
    model = okf.StateSpace(
        e["A"], e["C"], noise_input=e["B"], mean0=e["x0"],
        state_cov_sqrt=e["Q_sqrt"], obs_cov_sqrt=e["R_sqrt"], cov0_sqrt=e["S0"],
    )  # fmt: skip
    kf = okf.KalmanFilter(model, form=form)
    residuals = e["y"] - kf.replay(e["y"]).predicted
    close(kf.innovation, residuals[-1])
    check_published(residuals, kf.predicted_state, kf.predicted_cov, -2 * kf.loglik - 96 * np.log(2 * np.pi))


@pytest.mark.parametrize("name", ["FB01QD", "FB01RD"])
def test_slicot(name):
    e = json.loads(shared("statespace/slicot_fb01.json").read_text())[name]
    S = e["S0"]
    for _ in range(e["steps"]):
        S, AK, _ = okf.sqrt_step(e["A"], e["B"], e["C"], S, e["R_sqrt"], e["Q_sqrt"], name == "FB01RD")
    np.testing.assert_allclose(S * np.sign(np.diag(e["expected_S"])), e["expected_S"], atol=5.01e-5)
    np.testing.assert_allclose(AK, e["expected_gain"], atol=5.01e-5)


@pytest.mark.parametrize(("n", "m", "noises"), [(1, 1, 1), (3, 5, 2), (9, 2, 12), (37, 3, 1)])
@pytest.mark.parametrize("hessenberg", [False, True])
def test_equals_the_covariance_formulas(n, m, noises, hessenberg):
    rng = np.random.default_rng(n)
    A, B, C, S, R = (rng.standard_normal(shape) for shape in [(n, n), (n, noises), (m, n), (n, n), (m, m)])
    if hessenberg:
        A, B, C, S, _ = okf.observer_hessenberg(A, B, C, S)
    S_next, AK, H = okf.sqrt_step(A, B, C, S, R, hessenberg=hessenberg)
    P = S @ S.T
    close(H @ H.T, C @ P @ C.T + R @ R.T)
    close(AK @ H @ H.T, A @ P @ C.T)
    close(S_next @ S_next.T, A @ P @ A.T + B @ B.T - AK @ C @ P @ A.T)
    assert not np.triu(S_next, 1).any()


def test_errors():
    eye, twice = np.eye(2), np.ones((2, 2))
    with pytest.raises(okf.SingularInnovationError):
        okf.sqrt_step(eye, eye, twice, eye, 0 * eye)
    with pytest.raises(okf.SingularInnovationError):
        okf.sqrt_step(eye, eye, twice, eye, 1e-4 * eye, tol=1e-3)
    with pytest.raises(ValueError, match="Hessenberg"):
        okf.sqrt_step(eye, eye, twice, eye, eye, hessenberg=True)
    with pytest.raises(ValueError, match="R_sqrt"):
        okf.sqrt_step(eye, eye, twice, eye, np.eye(3))
