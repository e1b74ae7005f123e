"""Draws the manual's pictures, by running the guides' own code. `make docs` calls it."""

import contextlib
import subprocess
import sys
from pathlib import Path

from tests.pages import run_page

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    with contextlib.chdir(DOCS):
        for guide in "forecasting", "filling", "monitor":
            run_page(f"{guide}.md")
        subprocess.run([sys.executable, "-m", "onlinekf", "demo", "--plot", "demo.png"], check=True)
