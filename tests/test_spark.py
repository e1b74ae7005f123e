import datetime as dt
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import onlinekf as okf

from . import spark_job
from .support import HERE, close

pytestmark = pytest.mark.spark


@pytest.fixture(scope="module")
def spark():
    session = spark_job.session()
    yield session
    session.stop()


def estimate(*arguments, **options):
    from onlinekf.spark import estimate

    return estimate(*arguments, **options)


def test_a_killed_job_loses_and_doubles_nothing(spark, tmp_path):
    rows = spark_job.write_batches(tmp_path, keys=100_000, batches=3, steps=2)
    command = [sys.executable, "-m", "tests.spark_job", str(tmp_path), "64"]
    job = subprocess.Popen(command, cwd=HERE.parent, start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        while not (tmp_path / "out-state/commits/0").exists():
            assert job.poll() is None
            time.sleep(0.02)
        parts = len(list((tmp_path / "out").glob("part-*")))
        while len(list((tmp_path / "out").glob("part-*"))) == parts:  # the second batch begins to write
            assert job.poll() is None
            time.sleep(0.02)
    finally:
        os.killpg(job.pid, signal.SIGKILL)
        job.wait()
    assert not (tmp_path / "out-state/commits/1").exists()
    with pytest.raises(Exception, match="number_of_buckets_cannot_change_from_64"):
        spark_job.run(spark, tmp_path, lambda frame: estimate(frame, okf.VARMA(), buckets=128))
    spark_job.run(spark, tmp_path, lambda frame: estimate(frame, okf.VARMA(), buckets=64))
    out = spark.read.parquet(str(tmp_path / "out")).toPandas().sort_values(["time", "key"], ignore_index=True)
    pd.testing.assert_frame_equal(out[rows.columns], rows)
    local = okf.Bank(okf.VARMA()).replay(rows["key"], rows[["a", "b"]])
    close(out[["a_pred", "b_pred"]].fillna(0), local.predicted, 1e-12)
    close(out[["a_now", "b_now"]].fillna(0), local.filled, 1e-12)
    assert set(out["status"]) == {"ok"}


def test_the_manual_page_runs(tmp_path):
    code = f"from tests.pages import run_page; assert run_page({str(HERE.parent / 'docs/spark.md')!r}) == 2"
    environment = os.environ | {"PYTHONPATH": str(HERE.parent), "SPARK_LOCAL_IP": "127.0.0.1"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_late_and_bad_rows_are_marked(spark, tmp_path):
    spark_job.write_batches(tmp_path, keys=2, batches=1, steps=5)
    more = {"key": [0, 0, 0, 1, 1, None], "time": [3, 5, 5, 5, 6, 7], "a": [1, 2, 2, np.inf, 1, 1.0], "b": 0.0}
    pd.DataFrame(more).astype({"key": "Int64"}).to_parquet(tmp_path / "in/more.parquet")
    spark_job.run(spark, tmp_path, lambda frame: estimate(frame, okf.VARMA(), buckets=1))
    out = spark.read.parquet(str(tmp_path / "out"))
    assert dict(out.groupBy("status").count().collect()) == {"ok": 12, "late": 2, "bad": 2}
    assert out.where("status != 'ok' and a_pred is not null").count() == 0


def test_a_batch_frame_with_timestamps_and_inputs(spark):
    rng, model = np.random.default_rng(0), okf.ARIMA(inputs={"x": okf.Transfer(1)})
    times = [dt.datetime(2024, 1, 1) + dt.timedelta(hours=h) for h in range(40)]
    rows = pd.DataFrame({"id": "k", "at": times, "PM2.5": rng.normal(size=40), "x": rng.normal(size=40)})
    frame = spark.createDataFrame(rows[::-1])
    out = estimate(frame, model, "id", "at").toPandas().sort_values("at")
    close(out["PM2.5_pred"][5:], model.clone().replay(rows["PM2.5"], rows[["x"]]).predicted[5:])
    with pytest.raises(ValueError, match="'key'"):
        estimate(frame, model)


@pytest.fixture
def on_spark(spark):
    """Runs a query's rows through `estimate`, on New York time."""
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    yield lambda query, model=None, **options: estimate(spark.sql(query), model or okf.VARMA(), buckets=1, **options)
    spark.conf.set("spark.sql.session.timeZone", zone)


def test_learns_zoneless_times_through_the_spring_clock_change(on_spark):
    """Distinct TIMESTAMP_NTZ values stay distinct, whatever the session's time zone."""
    time = "timestampadd(HOUR, int(id), timestamp_ntz'2024-03-10 01:00:00')"
    result = on_spark(f"select 'a' key, {time} time, double(id) v from range(4)")
    assert [row.status for row in result.collect()] == ["ok"] * 4


def test_returns_the_times_it_was_given_through_the_autumn_clock_change(on_spark):
    """The two instants that share a local time come back as two instants."""
    result = on_spark("select 'a' key, timestamp_seconds(1730606400 + 3600 * id) time, double(id) v from range(4)")
    seconds = sorted(row[0] for row in result.selectExpr("unix_seconds(time)").collect())
    assert seconds == [1730606400 + 3600 * hour for hour in range(4)]


def test_returns_long_keys_unchanged_beside_a_null_key(on_spark):
    """A row with no key does not round the 64-bit keys in its bucket."""
    result = on_spark(f"select * from values ({2**60 + 1}, 1, 1d), ({2**60 + 2}, 1, 2d), (null, 1, 3d) t(key, time, v)")
    assert {row.key for row in result.collect()} == {2**60 + 1, 2**60 + 2, None}


def test_tells_close_nanosecond_times_apart(on_spark):
    """Whole-number times beyond 2**53 that differ are not duplicates."""
    result = on_spark("select 'a' key, 1700000000000000000 + 100 * id time, double(id) v from range(2)")
    assert [row.status for row in result.collect()] == ["ok", "ok"]


def test_forecasts_alarms_and_expiry(on_spark):
    time = "timestamp_seconds(1704067200 + 3600 * id)"
    values = "20 + 3 * sin(id * pi() / 12) + sin(id * id) + if(id = 500, 60, 0)"
    query = f"select k key, {time} time, {values} v from range(600), values ('a'), ('b') t(k) where k = 'a' or id < 50"
    out = on_spark(query, okf.Monitor(), horizon=3, expire="7D").toPandas().sort_values(["key", "time"])
    rows, ahead = (out[(out["status"] == status) & (out["key"] == "a")] for status in ("ok", "forecast"))
    local = (monitor := okf.Monitor()).replay(rows.set_index("time")["v"].tz_localize("America/New_York"))
    assert list(rows["alarms"].notna()) == list(local.raised) and rows["alarms"].iloc[502] == "v: spike"
    close(ahead["v_pred"], monitor.model.forecast_dist(3).mean[:, 0])
    assert list(ahead["time"]) == list(rows["time"][-3:] + pd.Timedelta("3h"))
    assert set(out[out["key"] == "b"]["status"]) == {"ok"}  # it has expired, and so has no forecast
