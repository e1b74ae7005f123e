"""From a dated CSV file to a dated forecast and its plot. Writes dated.png.

The file is river's copy of the number of people who took the airlines each month, from Box and Jenkins.
"""

import pandas as pd
from river import datasets

import onlinekf as okf

frame = pd.read_csv(datasets.AirlinePassengers().path, index_col="month", parse_dates=True)
model = okf.Auto()
model.learn_many(frame)
forecast = model.forecast_dist(24)
print(forecast.to_frame().head().round())
forecast.plot(history=frame[-60:]).figure.savefig("dated.png")
