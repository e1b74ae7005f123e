"""Fit the airline model on six years of passengers, then stream the next six."""

import numpy as np
from river import datasets

import onlinekf as okf

y = np.log([count for _, count in datasets.AirlinePassengers()])
model = okf.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12))
print(model.fit(y[:72]).summary())
errors = []
for value in y[72:]:
    errors.append(value - model.predict_one())
    model.learn_one(value)
print(f"\nStreamed: one-step RMSE {np.sqrt(np.mean(np.square(errors))):.4f}, parameters now {model.params}")
for month, (low, high) in enumerate(np.exp(np.hstack(model.forecast_dist(6).interval(0.9))), 1):
    print(f"1961-{month:02}: {low:.0f} to {high:.0f} thousand passengers, with 90% probability")
