import numpy as np
import pandas as pd
import pytest

import onlinekf as okf

from .. import faults
from ..support import scoreboard
from .test_monitor import broken, plant

pytestmark = pytest.mark.compiled


def together(rows, channels, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, 1)) + 0.1 * rng.normal(size=(rows, channels))


@pytest.mark.parametrize("channels", [4, 80])
def test_values_that_do_not_fit_together_name_their_channel(channels):
    values = together(1600, channels)
    values[:, 0], values[:, 1] = 3.0, values[:, 2]  # a constant, and a duplicate
    values[np.random.default_rng(1).random(values.shape) < 0.05] = np.nan
    flipped = range(3, channels, 20)
    values[1500:, flipped] *= -1
    (incident,) = (each for each in okf.Monitor().replay(values).incidents if each.until is None or each.until > 1500)
    assert incident.channels[0] in flipped and "relation" in {alarm.kind for alarm in incident.alarms}


def test_a_shift_and_its_return_are_one_incident_and_a_later_fault_another():
    frame = broken("shift")
    frame.iloc[2800, 0] = 200
    first, second = (each for each in okf.Monitor().replay(frame).incidents if each.since >= frame.index[1990])
    assert (first.channels[0], second.channels[0]) == ("b", "a") and first.until < second.since == frame.index[2800]


def test_a_bank_on_two_threads_has_the_incidents_of_single_monitors():
    frames = {"x": broken("spike").to_numpy(), "y": plant().to_numpy()}
    bank = okf.Bank(okf.Monitor(), threads=2)
    bank.learn_many(np.repeat(list(frames), 3000), np.vstack(list(frames.values())))
    for key, values in frames.items():
        found = [(each.number, each.since, each.until) for each in bank.incidents if each.key == key]
        assert found == [(each.number, each.since, each.until) for each in okf.Monitor().replay(values).incidents]


def test_the_scoreboard():
    score = scoreboard("score_faults")
    found = score.plant(okf.Monitor, sorted(score.DATA.glob("plant_[0-9]*")))
    assert found["detected"] >= 0.68 and found["false"] <= 0.01 and found["incidents"] <= 3


@pytest.mark.parametrize("step", ["h", "10min"])
def test_closed_times_are_not_silent_and_hide_no_outage(step):
    times = pd.date_range("2024-01-01", "2024-02-24", freq=step)
    times = times[(times.day_of_week < 5) & (times.hour >= 6) & (times.hour < 22)]
    feed = pd.Series(np.random.default_rng(0).normal(size=len(times)), times)
    feed = feed.drop(feed["2024-02-20 07:00":"2024-02-20 20:00"].index)
    days = [f"{alarm.since:%m-%d}" for alarm in okf.Monitor().replay(feed).alarms if alarm.kind == "silent"]
    assert days == ["02-20"] or step == "h" and not days
    by_row = okf.Monitor()
    for time, value in feed[:"2024-01-09"].items():
        by_row.learn_one(value, t=time)
        assert "silent" not in [alarm.kind for alarm in by_row.alarms]


@pytest.mark.parametrize(
    "start, stop, skipped",
    [("01-01 10:00", "01-01 18:00", True), ("01-02 22:00", "01-03 06:00", True), ("01-01 22:00", "01-02 06:00", False)],
    ids=["by day", "on a night that it has been through", "with rows that are empty"],
)
def test_an_outage_in_the_first_week_is_silent(start, stop, skipped):
    times = pd.date_range("2024-01-01", "2024-01-05", freq="10min")
    feed, out = (
        pd.Series(np.random.default_rng(0).normal(size=len(times)), times),
        slice(f"2024-{start}", f"2024-{stop}"),
    )
    feed[out] = np.nan
    alarms = okf.Monitor().replay(feed.dropna() if skipped else feed).alarms
    assert [alarm.since for alarm in alarms if alarm.kind == "silent"] == [pd.Timestamp(out.start)]


def test_a_fault_in_one_channel_raises_nothing_in_a_smooth_neighbour():
    rng, day = np.random.default_rng(0), np.arange(6000)[:, None] * np.pi / 48
    values = 10 * np.sin(day + [0, 0.3]) + 0.02 * rng.normal(size=(6000, 2)).cumsum(axis=0)
    values[[3000, 3001, 3002, 4500], 0] = -9999
    near = [alarm for alarm in okf.Monitor().replay(values).alarms if alarm.row >= 3000 and alarm.row % 1500 < 300]
    assert [alarm.channel for alarm in near] == [0, 0]


def test_small_frequent_events_on_a_quiet_server_are_caught():
    assert faults.quiet_server(okf.Monitor)["recall"] > 0.7
