"""`python -m bench [SECTION ...]`: our time, each peer's and the ratio, from one run."""

import importlib
import os
import sys
import warnings

SECTIONS = [
    "auto", "scoreboard", "boards", "monitor", "live", "rls", "varma", "kalman", "trackers", "arima", "nowcast",
    "bank", "fleet", "command", "serve", "accuracy", "machine", "spark",
]  # fmt: skip

if __name__ == "__main__":
    for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ[variable] = "1"
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    import pytest

    for name in sys.argv[1:] or SECTIONS:
        print(f"\n## {name}", flush=True)
        try:
            section = importlib.import_module(f"bench.{name}")
            warnings.simplefilter("ignore")
            section.main()
        except (pytest.skip.Exception, ModuleNotFoundError) as reason:
            print(f"skipped the rest: {reason}")
