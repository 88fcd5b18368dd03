"""The page's own run.toml, with the reservoir as a program, its template and its gauge."""

import math
import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/calibration.md"
RESERVOIR = """\
awk '{
    print "time,level"
    for (day = 1; day <= 10; day++) print day "," $1 * exp(-$2 * day)
}' input.txt > output.csv
"""


def write():
    Path("run.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    Path("model").mkdir()
    Path("model/reservoir.sh").write_text(RESERVOIR)
    Path("input.template").write_text("{start} {rate}\n")
    levels = (f"{day},{3 * math.exp(-0.2 * day):.3f}\n" for day in range(1, 11))
    Path("gauge.csv").write_text("time,level\n" + "".join(levels))
