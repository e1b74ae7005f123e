import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import onlinekf as okf
from onlinekf.spark import estimate
from tests import spark_job

from .timing import show

KEYS, BATCHES, STEPS = 100_000, 3, 5


def idle(rows):
    """The same job with a function that learns nothing, keeps no state and fills as many columns."""
    from pyspark.sql import functions

    columns = [f"r{j}" for j in range(8)]

    def nothing(_, chunks, state):
        warnings.simplefilter("ignore", FutureWarning)
        for chunk in chunks:
            yield chunk.drop(columns="bucket").assign(
                status=np.int8(0), **{c: chunk["a"] * (j + 1.1) for j, c in enumerate(columns)}
            )

    schema = f"{spark_job.SCHEMA}, status byte, " + ", ".join(f"{name} double" for name in columns)
    groups = rows.withColumn("bucket", functions.pmod(functions.xxhash64("key"), functions.lit(64))).groupBy("bucket")
    result = groups.applyInPandasWithState(nothing, schema, "bank binary", "append", "NoTimeout")
    return result.withColumn("status", functions.when(functions.col("status") == 0, "ok"))


def main():
    spark, least = spark_job.session(), {}
    spark.sparkContext.setLogLevel("OFF")
    with tempfile.TemporaryDirectory() as folder:
        count = len(spark_job.write_batches(Path(folder), KEYS, BATCHES, STEPS))
        for attempt in range(3):
            for name, transform in ("ours", lambda rows: estimate(rows, okf.VARMA())), ("idle", idle):
                start = time.perf_counter()
                spark_job.run(spark, folder, transform, f"{name}{attempt}")
                least[name] = min(least.get(name, 1e9), time.perf_counter() - start)
    spark.stop()
    rates = f"ours {count / least['ours']:,.0f}, idle {count / least['idle']:,.0f}"
    show(
        f"rows a second, {KEYS:,} keys, {STEPS} rows a key a batch",
        f"{rates}: {least['idle'] / least['ours']:.0%}  target 75%",
    )
