"""Spark on a standalone cluster on the loopback address, and from the release's state. `make test-cluster` runs it."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import onlinekf as okf

from . import spark_job
from .support import HERE, close, free_port, wait_for

pytestmark = pytest.mark.cluster
RELEASE = "9c7930e"
SAVE_A_BANK = """
import sys, onlinekf as okf, pandas as pd
rows, bank = pd.read_parquet(sys.argv[1] + "/first.parquet"), okf.Bank(okf.VARMA())
bank.learn_many(rows["key"], rows[["a", "b"]])
okf.save(bank, sys.argv[1] + "/bank.okf")
"""


@contextlib.contextmanager
def daemon(folder, name, kind, *arguments):
    import pyspark

    command = [Path(pyspark.__file__).parent / "bin/spark-class", f"org.apache.spark.deploy.{kind}", *arguments]
    command += ["--host", "127.0.0.1", "--webui-port", free_port()]
    settings = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_DAEMON_MEMORY": "256m", "PYSPARK_PYTHON": sys.executable}
    settings |= {
        "SPARK_HOME": str(Path(pyspark.__file__).parent),
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    }
    with open(log := folder / f"{name}.log", "w") as out:
        process = subprocess.Popen(
            list(map(str, command)), env=os.environ | settings, stdout=out, stderr=out, start_new_session=True
        )
    try:
        yield process, log
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def output(spark, folder):
    return spark.read.parquet(str(folder)).toPandas().sort_values(["status", "time", "key"], ignore_index=True)


def test_a_worker_is_killed_mid_stream(tmp_path):
    from onlinekf.spark import estimate

    def transform(rows):
        return estimate(rows, okf.Monitor(), buckets=8, horizon=2)

    rows, port = spark_job.write_batches(tmp_path, keys=40, batches=4, steps=100), free_port()
    url = f"spark://127.0.0.1:{port}"
    okf.Bank(okf.Monitor()).learn_many(rows["key"], rows[["a", "b"]])  # so that the workers find the kernels cached
    with contextlib.ExitStack() as stack:
        _, log = stack.enter_context(daemon(tmp_path, "master", "master.Master", "--port", port))
        wait_for(lambda: "ALIVE" in log.read_text())
        sizes = "--cores", 1, "--memory", "1g", "--work-dir"
        workers = [stack.enter_context(daemon(tmp_path, n, "worker.Worker", *sizes, tmp_path / n, url)) for n in "ab"]
        wait_for(lambda: log.read_text().count("Registering worker") == 2)
        spark = spark_job.session(url, **{"spark.executor.memory": "800m", "spark.driver.memory": "1g"})
        stack.callback(spark.stop)
        wait_for(
            lambda: spark.sparkContext.defaultParallelism == 2 and len(list(tmp_path.glob("[ab]/app*/*/stderr"))) == 2
        )
        spark_job.run(spark, tmp_path, transform, "unbroken")
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(spark_job.run, spark, tmp_path, transform)
            wait_for(lambda: (tmp_path / "out-state/offsets/1").exists())
            time.sleep(0.3)
            os.killpg(workers[0][0].pid, signal.SIGKILL)  # with its executor
            assert not (tmp_path / "out-state/commits/3").exists()
            running.result()
        assert "Removing worker" in log.read_text()
        found = output(spark, tmp_path / "out")
        pd.testing.assert_frame_equal(found, output(spark, tmp_path / "unbroken"))
    assert dict(found["status"].value_counts()) == {"ok": len(rows), "forecast": 40 * 4 * 2}


def test_the_state_of_the_release_resumes(tmp_path):
    from onlinekf.spark import estimate

    archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parent, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the release {RELEASE} is not in this checkout's history")
    (release := tmp_path / "release").mkdir()
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=release, check=True)
    rows = spark_job.write_batches(tmp_path, keys=20, batches=2, steps=200)
    (tmp_path / "in/1.parquet").rename(tmp_path / "later")
    rows[:4000].to_parquet(tmp_path / "first.parquet")
    for job in ["-m", "tests.spark_job", str(tmp_path), "4"], ["-c", SAVE_A_BANK, str(tmp_path)]:
        subprocess.run([sys.executable, *job], cwd=release, env=os.environ | {"PYTHONPATH": str(release)}, check=True)
    (tmp_path / "later").rename(tmp_path / "in/1.parquet")
    rows[:1].to_parquet(tmp_path / "in/late.parquet")
    spark = spark_job.session()
    try:
        spark_job.run(spark, tmp_path, lambda frame: estimate(frame, okf.VARMA(), buckets=4))
        found = output(spark, tmp_path / "out")
    finally:
        spark.stop()
    assert dict(found["status"].value_counts()) == {"ok": len(rows), "late": 1}
    local = okf.load(tmp_path / "bank.okf").replay(rows["key"][4000:], rows[["a", "b"]][4000:]).predicted
    close(found[["a_pred", "b_pred"]][-4000:], local)
