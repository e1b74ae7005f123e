"""The package as a whole: its layers, its compile cache, and its life in other processes."""

import ast
import collections
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import onlinekf as okf
from onlinekf.runtime import cache, jit

from .support import HERE
from .zoo import ROWS, ZOO, drive

PACKAGE = Path(okf.__file__).parent
FLOORS = [
    "errors",
    "checks",
    "runtime",
    "linalg",
    "steps",
    "statespace",
    "stream",
    "models",
    "wrappers",
    "io",
    "service",
    "cli",
    "spark",
]
UNKNOWN = {
    "wrappers": {"models"},
    "service": {"models", "linalg", "steps", "statespace"},
    "io": {"models", "wrappers", "linalg", "steps", "statespace"},
}
UNKNOWN |= dict.fromkeys(["cli", "spark"], {"models", "linalg", "steps", "statespace", "runtime"})
PEERS = {"statsmodels", "filterpy", "simdkalman", "statsforecast", "sklearn"}
compiled = pytest.mark.compiled


def python(code, folder=HERE.parent, **environment):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | environment
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def modules():
    for file in sorted(PACKAGE.rglob("*.py")):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] in FLOORS:
            yield file, parts, list(ast.walk(ast.parse(file.read_text())))


def imports(parts, nodes):
    """Each relative import, as the parts of the imported name below the package."""
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*parts[: len(parts) - node.level], *filter(None, (node.module or "").split("."))]
            yield from ((*base, alias.name) for alias in node.names)


def test_imports_point_one_way():
    for file, parts, nodes in modules():
        for target in imports(parts, nodes):
            if target[0] in FLOORS:
                assert FLOORS.index(target[0]) <= FLOORS.index(parts[0]), (file, target)
                assert target[0] not in UNKNOWN.get(parts[0], ()), (file, target)
                assert target[0] == parts[0] or not target[-1].startswith("_"), (file, target)
                assert target[0] != "models" or target[1] == parts[1], (file, target)
        outside = {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
        outside |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        below = {"river", "narwhals", "onlinekf"} if FLOORS.index(parts[0]) < FLOORS.index("stream") else set()
        assert not {name.split(".")[0] for name in outside} & (PEERS | below), file


def test_no_floor_reads_the_private_members_of_another():
    """A private attribute of anything but `self` must be one that its own floor, or for a model the base, sets."""
    own, read = collections.defaultdict(set), []
    for file, parts, nodes in modules():
        for node in nodes:
            if isinstance(node, ast.FunctionDef):
                own[parts[0]].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own[parts[0]].add(node.id)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                if getattr(node.value, "id", "") == "self":
                    own[parts[0]].add(node.attr)
                elif not ast.unparse(node.value).startswith("super("):
                    read.append((file, parts[0], node.attr))
    own["models"] |= own["stream"]  # a model may use its twin as it does itself
    foreign = {
        "_replace",
        "_make",
        "_asdict",
        "_from_state",
        "_cache",
    }  # of named tuples, river and numba
    read = [each for each in read if each[0].name != "compiler.py"]  # which extends numba's own classes
    assert [(file.name, name) for file, floor, name in read if name not in own[floor] | foreign] == []


def test_kernels_take_their_constants_only_from_files_that_key_the_cache():
    keyed = {parts for file, parts, _ in modules() if cache.holds_kernels(f".{'.'.join(parts)}", file.read_bytes())}
    for file, parts, nodes in modules():
        for target in imports(parts, nodes) if parts in keyed else ():
            assert target in keyed or target[:-1] in keyed, (file, target)


def test_a_folder_holds_about_a_dozen_files():
    assert max(collections.Counter(parts[:-1] for _, parts, _ in modules() if parts[-1] != "__init__").values()) <= 14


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
    with open(tmp_path / "onlinekf/linalg/givens.py", "a") as file:  # the RLS kernel calls it
        file.write("\n# edited\n")
    assert python(PROBE, tmp_path) == first


@compiled
def test_a_wheels_kernels_serve_only_where_they_fit(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "onlinekf", ignore=shutil.ignore_patterns("__pycache__"))
    caches = (str(tmp_path / f"cache{number}") for number in range(9))
    first = python(PROBE, tmp_path, NUMBA_CACHE_DIR=next(caches), ONLINEKF_EXPORT_KERNELS="1")
    assert python(PROBE, tmp_path, NUMBA_CACHE_DIR=next(caches)) == first.splitlines(True)[-1] != first
    assert python(PROBE, tmp_path, NUMBA_CACHE_DIR=next(caches), NUMBA_CPU_NAME="generic") == first
    for file in tmp_path.rglob("*.kernel"):
        file.write_bytes(file.read_bytes()[:-9] + b"damaged!!")
    assert python(PROBE, tmp_path, NUMBA_CACHE_DIR=next(caches)) == first


@compiled
def test_it_runs_with_nowhere_to_cache(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "onlinekf", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in tmp_path / "home", *(init.with_name("__pycache__") for init in tmp_path.rglob("__init__.py")):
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
