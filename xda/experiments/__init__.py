"""Published experiments, repeated with the calls that users have."""

from __future__ import annotations

import importlib
from pathlib import Path

import pandas as pd

from xda.experiments.colorado.case import load_colorado
from xda.files import PathLike
from xda.keywords import choose

__all__ = ["NAMES", "load_colorado", "run"]

#: The experiments. Each has a module or package of that name, with underscores for dashes.
NAMES = (
    "benchmarks",
    "miyoshi",
    "evensen-1d",
    "evensen-lorenz63",
    "evensen-ocean",
    "mollified",
    "self-tuning",
    "colorado",
    "methods",
)


def run(
    name: str, output: PathLike | None = None, *, quick: bool = False, overwrite: bool = False
) -> pd.DataFrame:
    """Run an experiment.

    Parameters
    ----------
    name : str
        One of `NAMES`.
    output : str or path-like, optional
        A folder for ``results.csv`` and the figures, as PNG. None writes nothing.
    quick : bool, optional
        Give the same rows and figures from shorter runs, in under a minute.
    overwrite : bool, optional
        Replace results in `output` that are not from an earlier run of this experiment.

    Returns
    -------
    pandas.DataFrame
        The columns ``quantity``, ``published`` and ``measured``. NaN is no published figure, or
        a run that blew up. ``attrs["remarks"]`` has any verdicts, in words.

    Raises
    ------
    ValueError
        If `name` is none of `NAMES`.
    FileExistsError
        If `output` holds other results, and `overwrite` is false.
    ImportError
        If the experiment needs an extra that is not installed.

    Examples
    --------
    >>> import xda
    >>> list(xda.experiments.run("evensen-1d", quick=True))
    ['quantity', 'published', 'measured']
    """
    from xda.experiments.results import Results

    name = choose("experiment", name, NAMES)
    results = Results(name, None if output is None else Path(output), overwrite)
    importlib.import_module(f"{__name__}.{name.replace('-', '_')}").run(results, quick)
    results.save()
    return results.table()
