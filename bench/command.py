import compileall
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import onlinekf as okf
from tests.support import shared

from .auto import dated, hourly
from .timing import best, seconds, show

COMMAND = [sys.executable, "-m", "onlinekf"]
PEAK = """from onlinekf.cli import main
try: main()
finally: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])"""


def call(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, check=True, text=True, **options).stdout


def write_feed(path, rows):
    frame = dated(hourly(rows, 5)).round(3).rename_axis("time")
    frame.mask(np.random.default_rng(0).random(frame.shape) < 0.01).to_csv(path)
    return pd.read_csv(path, index_col=0, parse_dates=True)


def peak(*arguments):
    """The bytes that a command holds at most."""
    return 1024 * int(call(sys.executable, "-c", PEAK, *arguments))


def long_feed(folder, short):
    """Each command beyond its start, which is its time on a `short` feed, over the model alone on the same rows."""
    frame, out = write_feed(path := folder / "long.csv", 200_000), ["--out", folder / "out"]
    for verb, model in (["forecast"], okf.Auto), (["watch"], okf.Monitor), (["fill", "--causal"], okf.Auto):
        jobs = (lambda file=file: call(*COMMAND, *verb, file, *out) for file in (path, short))
        ours, start, alone = best(*jobs, lambda: model().learn_many(frame), rounds=2)
        label = f"{' '.join(verb)} on 200,000 rows, over learn_many"
        show(label, f"{seconds(ours - start)}, {(ours - start) / alone:.2f} x  target 1.6")
    peak("fill", short, *out)  # which compiles the smoother
    more, less = (peak("fill", file, *out) for file in (path, short))
    show("fill's peak memory for each row", f"{(more - less) / len(frame):.0f} bytes  target 600")


def first_runs(folder, short):
    """Of a copy of the package with nothing compiled, and then with the kernels that `make wheel` puts in it."""
    shutil.copytree(Path(okf.__file__).parent, folder / "onlinekf", ignore=shutil.ignore_patterns("*.nb?"))
    readme = (Path(__file__).parents[1] / "README.md").read_text()

    def first(*command, **variables):
        variables["NUMBA_CACHE_DIR"], start, before = tempfile.mkdtemp(dir=folder), time.perf_counter(), os.times()
        call(*command, cwd=folder, env=os.environ | variables)
        return f"{time.perf_counter() - start:.1f} s, {sum(os.times()[2:4]) - sum(before[2:4]):.1f} s of processor time"

    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    show("the README's example, first run", first(sys.executable, "-c", example) + "  target 26 s")
    show("the first forecast", first(*COMMAND, "forecast", short, ONLINEKF_EXPORT_KERNELS="1") + "  target 20 s")
    show("the same with a wheel's kernels", first(*COMMAND, "forecast", short) + "  target 8 s")


def main():
    compileall.compile_dir(
        Path(okf.__file__).parent, quiet=1
    )  # as pip does on installing, and has done for the imports
    with tempfile.TemporaryDirectory() as name:
        write_feed(short := (folder := Path(name)) / "short.csv", 200)
        show("--help", f"{seconds(best(lambda: call(*COMMAND, '--help'))[0])}  target 0.3 s")
        first_runs(folder, short)
        jobs = (
            [*COMMAND, "forecast", short],
            [*COMMAND, "run", short],
            [sys.executable, "-c", "import numba, river.base"],
        )
        ours, warm, imports = best(*(lambda job=job: call(*job) for job in jobs))
        show("forecast on 200 rows, over the imports", f"{seconds(ours)}, {ours / imports:.2f} x  target 2.5")
        long_feed(folder, short)
        path, out = shared("sensors/beijing_changping.csv"), folder / "out.csv"
        call(*COMMAND, "run", path, "--out", out)
        table = pd.read_csv(out, float_precision="round_trip")
        ours, peer = best(
            lambda: call(*COMMAND, "run", path, "--out", out), lambda: (pd.read_csv(path), table.to_csv(out)), rounds=3
        )
        show(
            "run on Changping, less start-up, over pandas' read and write",
            f"{seconds(ours - warm)}, {(ours - warm) / peer:.2f} x  target 2",
        )
        header, *lines = path.read_text().splitlines(True)
        (tenfold := folder / "tenfold.csv").write_text(header + "".join(lines) * 10)
        start = time.perf_counter()
        more = peak("run", tenfold, "--out", out)
        longer, less = time.perf_counter() - start, peak("run", path, "--out", out)
        show("ten times the rows", f"{(longer - warm) / (ours - warm):.1f} x the time, {more / less:.2f} x the memory")
