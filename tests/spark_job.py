"""A streaming job in a process of its own: `python -m tests.spark_job FOLDER BUCKETS`."""

import os
import sys

import numpy as np
import pandas as pd

import onlinekf as okf

SCHEMA = "key long, time long, a double, b double"


def session(master="local[2]", **more):
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "4",
        "spark.sql.streaming.stateStore.providerClass": (
            "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"
        ),
    }
    return SparkSession.builder.master(master).config(map=settings | more).getOrCreate()


def write_batches(folder, keys, batches, steps):
    """Files of shuffled rows, with gaps. Returns them all, in time order."""
    rng, frames = np.random.default_rng(0), []
    (folder / "in").mkdir()
    for batch in range(batches):
        times = np.repeat(batch * steps + np.arange(steps), keys)
        frame = pd.DataFrame({"key": np.tile(np.arange(keys), steps), "time": times})
        frame[["a", "b"]] = np.where(rng.random((len(frame), 2)) < 0.1, np.nan, rng.normal(size=(len(frame), 2)))
        frame.sample(frac=1, random_state=0).to_parquet(path := folder / "in" / f"{batch}.parquet", index=False)
        os.utime(path, (1.7e9 + batch, 1.7e9 + batch))
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def run(spark, folder, transform, name="out"):
    rows = spark.readStream.schema(SCHEMA).option("maxFilesPerTrigger", 1).parquet(f"{folder}/in")
    writer = transform(rows).writeStream.option("checkpointLocation", f"{folder}/{name}-state").outputMode("append")
    query = writer.trigger(availableNow=True).start(f"{folder}/{name}", "parquet")
    query.awaitTermination()
    return query


if __name__ == "__main__":
    from onlinekf.spark import estimate

    run(session(), sys.argv[1], lambda rows: estimate(rows, okf.VARMA(), buckets=int(sys.argv[2])))
