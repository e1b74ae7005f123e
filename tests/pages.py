"""Running a page of the manual."""

import contextlib
import io
import os
import re
import subprocess
import sys
from pathlib import Path

_BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)


def run_page(page):
    """Run its blocks in order, in the current folder, and count them. A text block is the output of the one before.

    Shell blocks that install or make something are left out.
    """
    names, count = {"__name__": "page"}, 0
    for language, code, expected in _BLOCK.findall(Path(page).read_text()):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(page), "exec"), names)
            assert printed.getvalue() == expected, printed.getvalue()
        elif re.search(r"^(make|pip) ", code, re.MULTILINE):
            continue
        else:
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            done = subprocess.run(["sh", "-ec", code], env=os.environ | {"PATH": path}, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
        count += 1
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")  # or pandas would draw the next page's pictures on this one's
    return count
