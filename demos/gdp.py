"""US GDP growth in 2016Q4 through the New York Fed's vintages: `python demos/gdp.py FOLDER`. Writes gdp.png.

The folder holds the specification as Spec_*.csv, and vintages/ with a CSV of levels for each release date.
"""

import subprocess
import sys

if len(sys.argv) != 2:
    sys.exit(__doc__)
options = ["--target", "GDPC1", "--period", "2016Q4", "--plot", "gdp.png"]
sys.exit(subprocess.call([sys.executable, "-m", "onlinekf", "nowcast", sys.argv[1], *options]))
