"""The example of NAG's G13EBF document: a bivariate ARMA(1,1) through the bare square-root step."""

import json
from pathlib import Path

import numpy as np

import onlinekf as okf

data = json.loads((Path(__file__).parents[1] / "tests/data/g13ebf.json").read_text())
A, B, C, S, U = okf.observer_hessenberg(data["A"], data["B"], data["C"], data["S0"])
x, deviance = U @ data["x0"], 0.0
print("      residuals          published")
for y, published in zip(data["y"], data["residuals"]):
    S, AK, H_sqrt = okf.sqrt_step(A, B, C, S, data["R_sqrt"], data["Q_sqrt"], hessenberg=True)
    residual = y - C @ x
    x = A @ x + AK @ residual
    deviance += 2 * np.log(np.diag(H_sqrt)).sum() + (np.linalg.solve(H_sqrt, residual) ** 2).sum()
    print("".join(f"{value:9.4f}" for value in [*residual, *published]))
print("final state", (U.T @ x).round(4), "published", data["final_predicted_state"])
print(f"deviance {deviance:.1f}, published {data['deviance']}")
