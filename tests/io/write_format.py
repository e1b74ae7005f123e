"""`python -m tests.io.write_format` writes the test files of a new format version. It never overwrites any."""

import json

import onlinekf as okf
from onlinekf.runtime.packed import FORMAT

from ..support import HERE
from ..zoo import ROWS, ZOO, drive

if __name__ == "__main__":
    (folder := HERE / "data" / f"format-{FORMAT}").mkdir()
    said = {}
    for name, make in ZOO.items():
        drive(model := make(), ROWS[:40])
        okf.save(model, folder / f"{name}.okf")
        said[name] = drive(model, ROWS[40:]).tolist()
    (folder / "next.json").write_text(json.dumps(said))
