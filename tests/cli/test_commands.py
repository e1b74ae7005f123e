import io
import resource
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import onlinekf as okf

from ..support import HERE, arma, blank, close, example, panel, random_model

COMMAND = [sys.executable, "-m", "onlinekf"]
compiled = pytest.mark.compiled


def feed(rows=60, name="feed.csv"):
    table = pd.DataFrame(
        blank(panel(rows, 2), 0.15).round(3), pd.date_range("2024-01-01", periods=rows, freq="h"), ["a", "b"]
    )
    table.rename_axis("time").to_csv(name)
    return table


def parse(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


def test_run_is_replay(cli, tmp_path):
    table = feed()
    out, err = cli("run feed.csv --p 1 --q 1 --forgetting 0.99 --level 0.8 --plot p.png")
    found, expected = parse(out), okf.VARMA(1, 1, 0.99).replay(table)
    assert list(found)[:5] == ["a", "a_now", "a_pred", "a_lo", "a_hi"] and found.index[1] == "2024-01-01T01:00:00"
    np.testing.assert_array_equal(found[["a_pred", "b_pred"]][5:], expected.predicted[5:])
    np.testing.assert_array_equal(found[["a_now", "b_now"]][5:], expected.filled[5:])
    close((found.a_hi - found.a_pred)[5:], 1.2815515655 * expected.predicted_std["a"][5:])
    assert "80% coverage" in err and "rows a second" in err and (tmp_path / "p.png").stat().st_size > 10_000


def test_keys_and_grids_across_two_files(cli, tmp_path):
    table = feed().drop(pd.Timestamp("2024-01-02 06:00"))
    rows = pd.concat([table.assign(id="x"), (2 * table).assign(id="y")]).sort_index(kind="stable").rename_axis("time")
    rows[:60].to_csv("first.csv")
    rows[50:].to_csv("second.csv")
    cli("run first.csv --key id --freq h --state s --out o.csv --plot p.svg")
    assert "10 rows were passed over" in cli("run second.csv --state s --out o.csv")[1]
    found = parse((tmp_path / "o.csv").read_text())
    close(found[found.id == "y"].a_pred[5:], okf.VARMA(2).replay(2 * table.asfreq("h")).predicted["a"][5:])


def test_a_bad_row_keeps_the_output_and_state_so_far(cli, tmp_path):
    feed()
    whole, lines = cli("run feed.csv")[0], (tmp_path / "feed.csv").read_text().splitlines(True)
    (tmp_path / "feed.csv").write_text("".join([*lines[:31], "2024-01-02 06:00:00,1,oops\n", *lines[31:]]))
    assert "feed.csv, line 32, column 'b'" in cli("run feed.csv --state s --out o.csv", code=1)[1]
    assert (tmp_path / "o.csv").read_text() == "".join(whole.splitlines(True)[:31])
    assert "1 skipped" in cli("run feed.csv --state s --out o.csv --skip-bad")[1]
    assert (tmp_path / "o.csv").read_text() == whole


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("run feed.csv --state s --p 3", 3, "--p 3 contradicts"),
        ("run feed.csv --state s --columns a", 3, "contradict"),
        ("run feed.csv --state s --freq D", 3, "--freq D contradicts"),
        ("run feed.csv --state s --out changed.csv", 3, "not the output"),
        ("run changed.csv --state s", 3, "has changed"),
        ("run feed.csv --model changed.csv", 3, "not an onlinekf checkpoint"),
        ("run feed.csv --out feed.csv", 2, "cannot be both"),
        ("run feed.csv --forgetting 2", 2, "forgetting"),
        ("run feed.csv --p 9999999", 2, "too large"),
        ("run feed.csv --freq often", 2, "freq"),
        ("run feed.csv --plot p.doc", 2, ".png"),
        ("run feed.csv --columns z", 1, "no column 'z'"),
        ("run nothing.csv", 4, "nothing.csv"),
        ("run feed.csv --out no/such", 4, "no/such"),
        ("fit feed.csv", 2, "--target"),
        ("fit feed.csv --target a --order 1,x", 2, "--order"),
        ("fit feed.csv --target a --input b:lag=1", 2, "--input"),
        ("fit feed.csv --target a --seasonal 0,1,1,100", 1, "too short"),
        ("nowcast feed.csv --target a", 1, "four columns"),
        ("fit feed.csv --target a --constant maybe", 2, "--constant takes"),
        ("fit feed.csv --target a --criterion best", 2, "--criterion takes"),
        ("fit feed.csv --target a --input a", 2, "both the target and an input"),
        ("fit feed.csv --input z", 2, "--input 'z'"),
        ("run feed.csv --model rls.okf", 3, "needs a forecaster"),
        ("run feed.csv --model bank.okf", 2, "--key"),
        ("run feed.csv --model input.okf", 3, "needs the input 'z'"),
        ("run feed.csv --model named.okf --state input.okf", 3, "contradicts the model"),
        ("run feed.csv --model named.okf", 3, "has the channels"),
        ("run feed.csv --model part.okf", 0, "left out, as the saved model does not have them: ['b']"),
        ("run feed.csv --plot nowhere/a.png", 2, "no such folder"),
        ("run jump.csv --freq s", 1, "100,000"),
    ],
)
def test_mistakes_get_a_message_and_an_exit_code(cli, tmp_path, arguments, code, message):
    feed().mul([1] + [2] * 59, axis=0).rename_axis("time").to_csv("changed.csv")
    (tmp_path / "jump.csv").write_text("time,a\n2024-01-01T00:00:00,1\n2025-01-01T00:00:00,2\n")
    models = {"rls": okf.RLS(), "bank": okf.Bank(okf.VARMA()), "input": okf.ARIMA(inputs={"z": okf.Transfer()})}
    models |= {
        name: okf.KalmanFilter(okf.StateSpace.local_level(names=c)) for name, c in (("named", "q"), ("part", "a"))
    }
    for name, model in models.items():
        okf.save(model, f"{name}.okf")
    cli("run feed.csv --state s")
    before = [(tmp_path / name).read_bytes() for name in ("feed.csv", "changed.csv")]
    assert message in cli(arguments, code=code)[1]
    assert [(tmp_path / name).read_bytes() for name in ("feed.csv", "changed.csv")] == before


def test_names_stay_text(cli, tmp_path):
    (tmp_path / "f.csv").write_text('=1+1,"\x1b[31mred[/b]",$\\frac$\n' + "1,2,3\n2,1,5\n" * 5)
    out, err = cli("run f.csv --plot p.png")
    assert out.startswith("row,'=1+1,'=1+1_now") and "\x1b" not in out + err and "red[/b]" in err


def test_fit_then_run(cli):
    data = example("g13bec")
    pd.DataFrame({"x": data["x"], "sales": data["y"]}).to_csv("f.csv", index=False)
    out, _ = cli("fit f.csv --seasonal 0,0,1,4 --input x:delay=1,den=1,start=estimate --save m --plot p.png")
    assert "objective 1208.789" in out
    close(parse(cli("run f.csv --model m")[0]).sales_pred, okf.load("m").replay(data["y"], data["x"]).predicted)


def test_run_with_a_filter_that_has_no_names(cli):
    table = feed()
    okf.save(model := random_model(3, 2), "m")
    close(parse(cli("run feed.csv --model m")[0]).b_pred, okf.KalmanFilter(model).replay(table).predicted["b"])


@compiled
def test_nowcast_from_vintages_and_from_one_long_file(cli, tmp_path):
    months = pd.date_range("2010-01-01", periods=120, freq="MS")
    levels = pd.DataFrame(panel(120, 4).cumsum(axis=0), months, list("abcq")).rename_axis("date")
    levels.loc[months.month % 3 > 0, "q"] = np.nan
    (tmp_path / "v").mkdir()
    tables = {}
    for i, released in enumerate(["2019-11-05", "2019-12-05", "2020-01-05"]):
        tables[released] = table = levels[: 118 + i].copy()
        table.iloc[117, 0] += 3 * i
        table.iloc[119:, 3] = np.nan
        table.to_csv(f"v/{released}.csv")
    pd.concat({r: table.stack() for r, table in tables.items()}).to_csv("long.csv", header=False)
    (tmp_path / "spec.csv").write_text("SeriesID,Transformation\na,chg\nb,chg\nc,chg\nq,chg\n")
    out, _ = cli("nowcast v --spec spec.csv --target q --plot p.png")
    found = parse(out)
    close(found.move[1:], found.nowcast.diff()[1:])
    close(found.move, found.iloc[:, 4:].sum(axis=1))
    assert (found.revisions[1:] != 0).all() and (found.hi - found.lo).is_monotonic_decreasing
    rules = " ".join(f"--transform {name}=chg" for name in "abcq")
    close(parse(cli("nowcast long.csv --target q --period 2019Q4", rules)[0]), found, 1e-7)


@compiled
def test_demo(cli):
    out, _ = cli("demo --plot p.png")
    assert all(word in out for word in ("WaterFlow", "last value", "filled", "shift")) and "nan" not in out
    assert len(out.splitlines()) <= 25


def test_a_released_state_resumes(cli, tmp_path):
    rows = [f"2024-01-01T{t // 2:02}:00:00,{'pq'[t % 2]},{np.sin(t):.3f}\n" for t in range(40)]
    (tmp_path / "feed.csv").write_text("time,key,a\n" + "".join(rows))
    (tmp_path / "s").write_bytes((HERE / "data/format-1/run-state.okf").read_bytes())
    resumed, whole = parse(cli("run feed.csv --state s")[0]), parse(cli("run feed.csv --key key --freq h")[0])
    assert list(resumed.index) == list(whole.index[20:]) and list(resumed["key"]) == list(whole["key"][20:])
    close(resumed["a_pred"], whole["a_pred"][20:], 0.2)  # the release learnt its first rows a little differently


def test_help_loads_no_numerics():
    code = "import sys; from onlinekf.cli import app; print({'numpy', 'numba', 'river'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@compiled
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_live_pipe_its_lock_and_a_signal(cli, number):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "run", "-", "--state", "s"], text=True, bufsize=1, **pipes) as process:
        process.stdin.write("t,a\n1,5\n")
        assert process.stdout.readline().startswith("t,a") and process.stdout.readline().startswith("1,5.0")
        process.stdin.write("2,6\n")
        assert process.stdout.readline().startswith("2,6.0,6.0,5.0")
        feed()
        assert "in use" in cli("run feed.csv --state s", code=3)[1]
        process.send_signal(number)
        assert process.wait() == 128 + number and "Traceback" not in process.stderr.read()
    assert okf.load("s").nowcast() == {"a": 6.0}


@compiled
def test_a_closed_pipe_is_quiet(cli):
    feed(5000)
    cli("run feed.csv --out o.csv")
    with subprocess.Popen([*COMMAND, "run", "feed.csv"], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 0


@compiled
def test_a_full_disk_leaves_the_last_checkpoint(cli, tmp_path):
    feed(9000)
    whole = cli("run feed.csv")[0]
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - 999,) * 2)  # noqa: E731
    full = subprocess.run(
        [*COMMAND, *["run", "feed.csv", "--state", "s", "--out", "o.csv"]], preexec_fn=limit, capture_output=True
    )
    assert full.returncode == 4 and b"o.csv" in full.stderr and b"Traceback" not in full.stderr
    cli("run feed.csv --state s --out o.csv")
    assert (tmp_path / "o.csv").read_text() == whole


KILLER = """
import os, random, signal, sys, time
import onlinekf.cli.pipeline as run
from onlinekf import VARMA
from onlinekf.cli import main
VARMA().replay([1.0])
run._CHECKPOINT_SECONDS, run._BATCH_CELLS, run._CHECKPOINT_SHARE = 0.0, 100, 0.5
random.seed(0)
killed, size = 0, lambda: os.path.exists("o.csv") and os.path.getsize("o.csv")
for _ in range(50):
    before = size()
    if not (child := os.fork()):
        main(sys.argv[1:])
    deadline = time.monotonic() + random.choice([0.1, 2, 2])  # at times, while it is still finding its place
    while size() <= before and time.monotonic() < deadline:
        time.sleep(0.002)
    time.sleep(random.uniform(0, 0.02))
    os.kill(child, signal.SIGKILL)
    killed += os.WIFSIGNALED(os.waitpid(child, 0)[1])
print(killed, os.path.getsize("o.csv"))
"""


@compiled
def test_fifty_kills_leave_the_output_of_an_unbroken_run(cli, tmp_path):
    pd.DataFrame({"a": blank(arma(60_000, 0, [0.8]), 0.1), "b": arma(60_000, 1)}).round(3).to_csv("feed.csv")
    whole, arguments = cli("run feed.csv")[0], "run feed.csv --state s --out o.csv"
    killed, size = map(int, subprocess.check_output([sys.executable, "-c", KILLER, *arguments.split()]).split())
    assert killed == 50 and size > 10_000
    cli(arguments)
    assert (tmp_path / "o.csv").read_text() == whole


def test_the_version(cli):
    assert cli("--version")[0] == f"onlinekf {okf.__version__}\n"


@pytest.mark.parametrize("command", ["forecast", "fill", "watch", "run", "fit", "nowcast"])
def test_a_missing_file_is_a_bad_option(cli, command):
    assert "Missing" in cli(command, code=2)[1]
