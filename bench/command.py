import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


def long_feed(folder, start):
    """Each command beyond its `start`, over the model alone on the same rows."""
    frame = dated(hourly(200_000, 5)).round(3).rename_axis("time")
    frame.to_csv(path := folder / "long.csv")
    for verb, model in (["forecast"], okf.Auto), (["watch"], okf.Monitor), (["fill", "--causal"], okf.Auto):
        ours, alone = best(lambda: call(*COMMAND, *verb, path), lambda: model().learn_many(frame), rounds=1)
        show(f"{' '.join(verb)} on 200,000 rows, over learn_many", f"{(ours - start) / alone:.1f} x  target 1.6")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (tiny := folder / "tiny.csv").write_text(
            "time,a,b\n" + "".join(f"2024-01-01 {h:02}:00,{h % 5},{h % 3}\n" for h in range(24))
        )
        show("--help", f"{seconds(best(lambda: call(*COMMAND, '--help'))[0])}  target 0.3 s")
        for verb in "forecast", "run":
            start = time.perf_counter()
            call(*COMMAND, verb, tiny, env=os.environ | {"NUMBA_CACHE_DIR": str(folder / verb)})
            show(f"{verb} on 24 rows, cold cache", f"{seconds(time.perf_counter() - start)}  target 20 s")
            jobs = [*COMMAND, verb, tiny], [sys.executable, "-c", "import numba, river.base"]
            warm, imports = best(*(lambda job=job: call(*job) for job in jobs), rounds=10)
            show("the same with a warm one, over the imports", f"{seconds(warm)}, {warm / imports:.2f} x  target 2.5")
        long_feed(folder, warm)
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
        more = int(call(sys.executable, "-c", PEAK, "run", tenfold, "--out", out))
        longer, less = time.perf_counter() - start, int(call(sys.executable, "-c", PEAK, "run", path, "--out", out))
        show("ten times the rows", f"{(longer - warm) / (ours - warm):.1f} x the time, {more / less:.2f} x the memory")
