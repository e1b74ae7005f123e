"""Draws the manual's pictures, by running the guides' own code. `make docs` calls it."""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.pages import run_page

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for guide in sorted(DOCS.glob("*.md")):
            if (picture := f"{guide.stem}.png") in guide.read_text() and guide.stem != "serve":
                run_page(guide)
                shutil.copy(picture, DOCS)
    subprocess.run([sys.executable, "-m", "onlinekf", "demo", "--plot", DOCS / "demo.png"], check=True)
