import pickle

import numpy as np
import pandas as pd
import pytest

import onlinekf as okf

from .. import faults
from ..support import arma, close, scoreboard

pytestmark = pytest.mark.compiled


def plant(rows=3000, seed=0):
    """Three sensors that move together."""
    shared = arma(rows, seed, [0.7]) + 2 * np.sin(np.arange(rows) * np.pi / 12)
    columns = {name: 20 + shared + 0.5 * arma(rows, seed + 10 * j + 10) for j, name in enumerate("abc")}
    return pd.DataFrame(columns, pd.date_range("2024-01-01", periods=rows, freq="h"))


def broken(kind, seed=0):
    frame = plant(seed=seed)
    faults.plant(column := frame["b"].to_numpy().copy(), kind, 2000, np.random.default_rng(seed))
    return frame.assign(b=column)


@pytest.mark.parametrize("kind", faults.KINDS)
@pytest.mark.parametrize("model", [None, okf.VARMA(2)], ids=["auto", "varma"])
@pytest.mark.parametrize("seed", range(3))
def test_one_fault_raises_one_alarm_in_its_own_channel(kind, model, seed):
    frame = broken(kind, seed)
    result = okf.Monitor(model and model.clone()).replay(frame)
    during = [alarm for alarm in result.alarms if 2000 <= alarm.row < 2000 + faults.LASTS]
    (alarm,) = (alarm for alarm in during if alarm.incident == during[0].incident and alarm.kind != "relation")
    assert len(during) <= 2 and during[0].channel == "b"
    assert (alarm.channel, alarm.kind, alarm.time) == ("b", kind, frame.index[alarm.row]) and alarm.row < 2020
    assert abs(alarm.expected - 20) < 8
    assert not result.active[2005:2100].any() if kind == "spike" else result.active[alarm.row : 2100].all()


def test_a_young_monitor_is_quiet_on_a_sound_feed():
    assert sum(len(okf.Monitor().replay(plant(1000, seed)).alarms) for seed in range(10)) <= 9  # 3 times the share


def test_habits_are_no_faults():
    rng, hours = np.random.default_rng(0), np.arange(6000)
    solar = np.maximum(0, np.sin(hours * np.pi / 48)).round(9) * rng.uniform(0.8, 1, 6000)
    hourly = np.where(hours % 60, np.nan, rng.normal(size=6000))
    alarms = okf.Monitor().replay({"solar": solar, "hourly": hourly, "flag": hours * 0.0}).alarms
    assert [alarm for alarm in alarms if alarm.kind in ("stuck", "silent")] == []


def test_a_spike_does_not_poison_the_model():
    sound, spiked, frame = okf.Monitor(okf.VARMA()), okf.Monitor(okf.VARMA()), plant()
    sound.learn_many(frame)
    frame.iloc[2900, 0] = 1e6
    spiked.learn_many(frame)
    close(spiked.model.forecast_dist(3).std, sound.model.forecast_dist(3).std, 0.01)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_lasting_change_becomes_normal_unless_frozen(frozen):
    monitor, frame = okf.Monitor(), plant()
    monitor.learn_many(frame[:2000])
    monitor.freeze() if frozen else None
    monitor.learn_many(frame[2000:] + [0, 15, 0])
    assert [(alarm.channel, alarm.kind) for alarm in monitor.active] == [("b", "shift")] * frozen


@pytest.mark.parametrize("kind", faults.KINDS)
def test_single_rows_a_checkpoint_and_replay_agree(kind, tmp_path):
    frame = broken(kind)[1500:2200].drop(pd.Timestamp("2024-03-10"))
    whole, monitor, alarms = okf.Monitor().replay(frame), okf.Monitor(), []
    for i, (time, row) in enumerate(frame.to_dict("index").items()):
        if i in (500, 501, 530):
            okf.save(monitor, tmp_path / "m")
            monitor, before = okf.load(tmp_path / "m"), pickle.dumps(okf.load(tmp_path / "m"))
            close(monitor.score_one(row), whole.score[i])
            assert pickle.dumps(monitor) == before
        monitor.learn_one(row, t=time)
        alarms += [(i, alarm.time, alarm.since, alarm.channel, alarm.kind) for alarm in monitor.alarms]
        assert bool(monitor.active) == whole.active[i]
    assert alarms and alarms == [(a.row, a.time, a.since, a.channel, a.kind) for a in whole.alarms]
    np.testing.assert_array_equal(okf.Monitor().replay(frame[:503]).score, whole.score[:503])
    assert len(whole.plot()) == 3 and whole.to_frame()["raised"].sum() == len({row for row, *_ in alarms})


@pytest.mark.parametrize("kind", faults.NOISES)
@pytest.mark.parametrize("share", [1e-2, 1e-3, 1e-4])
def test_false_alarms_hold_within_a_factor_of_three(kind, share):
    values = faults.noise(kind, (int(15 / share) + 5000, 2), 3)
    assert 1 / 3 < len(okf.Monitor(false_alarms=share).replay(values).alarms) / (share * values.size) < 3


def test_the_scoreboard():
    scores = scoreboard("score_alarms").board(okf.Monitor)
    assert scores["nab"] >= 64 and scores["f1"] >= 0.8 and scores["false"] <= 0.135
