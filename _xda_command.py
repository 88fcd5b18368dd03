"""Starts the `xda` command.

It lies outside the package, because importing that imports xarray, which ``xda --help`` need not
wait for.
"""

import gc
import sys

#: As click would write it.
HELP = """\
Usage: xda [OPTIONS] COMMAND [ARGS]...

  Ensemble data assimilation for xarray.

Options:
  --version   Show the version and exit.
  -h, --help  Show this message and exit.

Commands:
  analyze     Update an ensemble with observations.
  cycle       Cycle a model that is a program, as a TOML file describes.
  demo        Analyse real data, and draw the result.
  experiment  Repeat published experiments, and set our figures beside theirs.
  inspect     Tell what xda understands of some files, and what it doubts.
  report      Show a run's health on one self-contained HTML page.
"""


def main() -> None:
    """Run the command line."""
    if sys.argv[1:] in (["--help"], ["-h"]):
        print(HELP, end="")
        return
    # Imports make many objects and little garbage, so look for it less often, and not on leaving.
    gc.set_threshold(100_000)
    from xda.cli import main

    try:
        main()
    finally:
        gc.freeze()
