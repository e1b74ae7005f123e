"""`forecast`, `fill`, `watch` and `run --auto`."""

import json
import select
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest

import onlinekf as okf

from ..support import close
from ..wrappers.test_monitor import broken, plant
from .test_commands import COMMAND, parse

pytestmark = pytest.mark.compiled


def write(frame, name="feed.csv"):
    frame.rename_axis("time").to_csv(name)
    return frame


def gappy():
    frame = plant(500).round(3)
    frame.iloc[100:103, 0] = frame.iloc[200:212, 1] = np.nan
    return frame.drop(frame.index[300:302])


def keyed(frame):
    return pd.concat([frame.assign(id="x"), (2 * frame).assign(id="y")]).sort_index(kind="stable")


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


@pytest.mark.parametrize("layout", [lambda f: f, lambda f: f[::-1], lambda f: f.sample(frac=1, random_state=0)])
@pytest.mark.parametrize("options", ["--horizon 36h", "--horizon 36 --freq h"])
def test_forecast(cli, tmp_path, layout, options):
    write(layout(frame := gappy()))
    out, err = cli("forecast feed.csv --level 0.8 --plot p.png", options)
    (model := okf.Auto(freq="h" if "freq" in options else "infer")).learn_many(frame)
    expected = model.forecast_dist(36).to_frame(0.8)
    close(parse(out), expected)
    assert list(parse(out)) == list(expected) and pd.to_datetime(parse(out).index).equals(expected.index)
    assert "h. Seasons: 24" in err and "24" in err and "last value" in err and "warning" not in err
    assert (tmp_path / "p.png").stat().st_size > 10_000


def test_forecast_by_key_and_with_no_times(cli):
    write(keyed(frame := gappy()))
    found = parse(cli("forecast feed.csv --key id --horizon 3")[0])
    close(found.loc["y", "a"], 2 * found.loc["x", "a"])
    assert list(found)[:2] == ["time", "a"] and len(found) == 6
    frame.to_csv("plain.csv", index=False)
    assert list(parse(cli("forecast plain.csv --horizon 3")[0]).index) == [1, 2, 3]
    assert "3h" in cli("forecast plain.csv --horizon 3h", code=2)[1]
    assert "--horizon" in cli("forecast plain.csv --horizon soon", code=2)[1]


@pytest.mark.parametrize("causal", ["", "--causal"])
def test_fill(cli, causal):
    frame = write(gappy().assign(note='said "so, so"'))
    found = parse(cli("fill feed.csv --mark --plot p.png", causal)[0])
    full = frame.reindex(pd.date_range(*frame.index[[0, -1]], freq="h"))
    values = full[["a", "b", "c"]]
    expected = okf.Auto().replay(values) if causal else okf.Auto().smooth(values)
    close(found[["a", "b", "c"]], expected.filled)
    assert list(found["note"].fillna("")) == list(full["note"].fillna(""))
    assert list(found["b_filled"]) == list(full["b"].isna())
    short = parse(cli("fill feed.csv --max-gap 3h", causal)[0])
    assert short.isna().sum()[["a", "b", "c"]].tolist() == [0, 9 if causal else 12, 0]


@pytest.mark.parametrize("causal", ["", "--causal"])
def test_fill_by_key(cli, causal):
    write(keyed(gappy()))
    found = parse(cli("fill feed.csv --key id", causal)[0])
    close(found[found["id"] == "y"][["a", "b"]], 2 * found[found["id"] == "x"][["a", "b"]])
    assert len(found) == 1000


@pytest.mark.parametrize("key", ["", "--key id"])
def test_watch_resumes_with_no_alarm_lost(cli, tmp_path, key):
    frame = broken("shift")[1000:]
    expected, table = okf.Monitor().replay(frame).alarms, keyed(frame) if key else frame
    write(table)
    whole = lines(cli("watch feed.csv --plot p.png", key)[0])
    own = [line for line in whole if line.get("key", "x") == "x"]
    assert [(pd.Timestamp(line["time"]), line["channel"], line["kind"]) for line in own] == [
        (alarm.time, alarm.channel, alarm.kind) for alarm in expected
    ]
    close([line["expected"] for line in own], [alarm.expected for alarm in expected])
    for last in frame.index[[500, 1002, -1]]:  # the second is after the jump, and before its alarm
        write(table[:last])
        cli("watch feed.csv --state s --out alarms.jsonl", key)
    assert whole and lines((tmp_path / "alarms.jsonl").read_text()) == whole
    assert "run needs" in cli("run feed.csv --state s", code=3)[1]


def read_line(process, seconds=120):
    assert select.select([process.stdout], [], [], seconds)[0]
    return process.stdout.readline()


def piped(*words):
    return subprocess.Popen([*COMMAND, *words], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)


def test_watch_reports_a_silent_pipe():
    with piped("watch", "-", "--silence", "1s") as process:
        process.stdin.write(plant(100)[["a"]].rename_axis("time").to_csv().encode())
        alarm = json.loads(read_line(process))
        process.send_signal(signal.SIGTERM)
    assert (alarm["channel"], alarm["kind"], alarm["value"], process.returncode) == ("a", "silent", None, 143)


def test_a_causal_fill_answers_each_row_of_a_pipe():
    with piped("fill", "-", "--causal") as process:
        process.stdin.write(b"time,a,b\n2024-01-01 00:00,1.5,2\n2024-01-01 01:00,1.5,3\n")
        assert [read_line(process) for _ in range(3)][0] == b"time,a,b\n"
        process.stdin.write(b"2024-01-01 02:00,,4\n")
        assert read_line(process) == b"2024-01-01T02:00:00,1.5,4\n"


def test_run_auto_with_a_horizon(cli):
    frame = write(gappy())
    found, model = parse(cli("run feed.csv --auto --horizon 6")[0]), okf.Auto()
    close(found["a_pred"][-50:], model.replay(frame).predicted["a"][-50:])
    close(found[["a_ahead", "b_ahead", "c_ahead"]].iloc[-1], model.forecast_dist(6).mean[-1])
    assert "--p" in cli("run feed.csv --auto --p 2", code=2)[1]


def test_a_silent_pipe_opens_an_incident_which_its_rows_end():
    text = plant(200)[["a"]].rename_axis("time").to_csv().encode().splitlines(True)
    with piped("watch", "-", "--silence", "1s", "--incidents") as process:
        process.stdin.write(b"".join(text[:100]))
        opened = json.loads(read_line(process))
        process.stdin.write(b"".join(text[130:]))
        process.stdin.close()
        (ended,) = map(json.loads, process.stdout.readlines())
    assert (opened["event"], opened["kinds"], ended["event"], ended["alarms"]) == ("opened", ["silent"], "ended", 1)


def test_a_silence_is_told_once_though_a_row_waited_for_its_other_channel():
    long = plant(200)[["a", "b"]].rename_axis(index="time", columns="sensor").stack().rename("value")
    text = long.to_csv().encode().splitlines(True)
    with piped("watch", "-", "--silence", "1s") as process:
        process.stdin.write(b"".join(text[:200]))  # the last time has only its first channel
        told = [json.loads(read_line(process)) for _ in "ab"]
        process.stdin.write(b"".join(text[261:]))
        process.stdin.close()
        told += map(json.loads, process.stdout.readlines())
    assert [alarm["channel"] for alarm in told if alarm["kind"] == "silent"] == ["a", "b"]
