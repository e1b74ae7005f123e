"""The package as a whole: its layers, its compile cache, and its life in other processes."""

import ast
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import onlinekf as okf
from onlinekf.runtime import jit

from .support import HERE
from .zoo import ROWS, ZOO, drive

PACKAGE = Path(okf.__file__).parent
LAYERS = ["errors", "kernels", "models", "fitting", "estimators", "io", "cli", "spark"]
UNKNOWN = {"cli": {"kernels"}, "spark": {"kernels"}, "io": {"kernels", "fitting"}}
PEERS = {"statsmodels", "filterpy", "simdkalman", "statsforecast", "sklearn"}
compiled = pytest.mark.compiled


def python(code, folder=HERE.parent, **environment):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | environment
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_imports_point_one_way():
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())) if parts[0] in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                target = node.module.split(".")[0]
                assert LAYERS.index(target) < LAYERS.index(parts[0]) and target not in UNKNOWN.get(parts[0], ()), file
            elif isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module or ""] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                )
                below = (
                    {"river", "narwhals", "onlinekf"} if LAYERS.index(parts[0]) < LAYERS.index("estimators") else set()
                )
                assert not {name.split(".")[0] for name in names} & (PEERS | below), file


@compiled
def test_warm_up_compiles_everything_and_no_kernel_allocates():
    okf.warm_up()
    assert len(jit.ENTRIES) > 20
    for entry in jit.ENTRIES:
        assert len(vars(entry)["checked"].signatures) == 1
    with pytest.raises(Exception, match="NRT"):  # the flags that all kernels share forbid it
        jit.Entry(lambda: np.zeros(3).size, "i8()").build()()
    jit.ENTRIES.pop()


PROBE = """
import logging, onlinekf
logging.basicConfig(level=logging.INFO, stream=__import__("sys").stdout, format="%(message)s")
model = onlinekf.RLS(fit_intercept=False, prior_variance=1.0)
print(onlinekf.__file__, model.predict_dist_one({}).sigma)
"""


@compiled
def test_the_cache_survives_damage_and_notices_edits(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "onlinekf", ignore=shutil.ignore_patterns("__pycache__"))
    first = python(PROBE, tmp_path)
    assert b"compiling" in first and str(tmp_path).encode() in first and b"compiling" not in python(PROBE, tmp_path)
    for pattern in "*.nbc", "*.nbi":
        for file in tmp_path.rglob(pattern):
            file.write_bytes(file.read_bytes()[:50])
        assert python(PROBE, tmp_path) == first
    assert b"compiling" not in python(PROBE, tmp_path)
    with open(tmp_path / "onlinekf/kernels/givens.py", "a") as file:  # rls.py calls it
        file.write("\n# edited\n")
    assert python(PROBE, tmp_path) == first


@compiled
def test_it_runs_with_nowhere_to_cache(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "onlinekf", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in tmp_path / "onlinekf/kernels/__pycache__", tmp_path / "home":
        blocked.touch()  # a file in the folder's place stops even root
    home = str(tmp_path / "home")
    assert python(PROBE, tmp_path, HOME=home, XDG_CACHE_HOME=home).endswith(b" 1e+150\n")
    assert not list(tmp_path.rglob("*.nbc"))


@compiled
def test_resumed_in_another_process_and_after_a_fork(tmp_path):
    models = [make() for make in ZOO.values()]
    for model in models:
        drive(model, ROWS[:40])
    (tmp_path / "models").write_bytes(pickle.dumps(models))
    code = f"""
import multiprocessing, pickle, sys, numpy, onlinekf
from tests.zoo import ROWS, drive
def work(models):
    onlinekf.Bank(onlinekf.VARMA(), threads=2).replay_panel(numpy.ones((5, 8)))
    return [drive(model, ROWS[40:]) for model in models]
work(pickle.load(open({str(tmp_path / "models")!r}, "rb")))
with multiprocessing.get_context("fork").Pool(1) as pool:
    sys.stdout.buffer.write(pickle.dumps(pool.apply(work, [pickle.load(open({str(tmp_path / "models")!r}, "rb"))])))
"""
    for model, there in zip(models, pickle.loads(python(code))):
        np.testing.assert_array_equal(there, drive(model, ROWS[40:]))
