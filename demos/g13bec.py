"""Both examples of NAG's G13BEC document: one transfer input, with seasonal noise."""

import json
from pathlib import Path

import onlinekf as okf

data = json.loads((Path(__file__).parents[1] / "tests/data/g13bec.json").read_text())
model = okf.ARIMA((1, 0, 0), (0, 0, 1, 4), inputs={"x": okf.Transfer(delay=1, den=1, start="estimate")})
for criterion in "exact", "marginal":
    fit = model.fit(data["y"], {"x": data["x"]}, criterion, start=data["start"])
    print(fit.summary())
    print("in Box and Jenkins' signs", fit.box_jenkins().round(4).tolist())
    print("published                ", data[criterion]["params"], "objective", data[criterion]["objective"], "\n")
