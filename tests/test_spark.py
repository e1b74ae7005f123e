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
