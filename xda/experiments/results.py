"""What an experiment produces."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, SupportsFloat, TypeVar

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

from xda.diagnostics.plots.subject import plain_text
from xda.files import first_bytes
from xda.files.outputs import staged
from xda.messages import XdaWarning, keyword
from xda.threads import available_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
_HEADING = b"quantity,published,measured"


class Results:
    """Rows and figures, which are written together at the end."""

    def __init__(self, name: str, folder: Path | None, overwrite: bool) -> None:
        plain_text()  # fails now if matplotlib is missing
        self.name, self.folder = name, folder
        self._rows: list[tuple[str, float, float]] = []
        self._remarks: list[str] = []
        self._figures: dict[str, Figure] = {}
        if folder is not None and not overwrite:
            self._require_free(folder)

    def _require_free(self, folder: Path) -> None:
        """An earlier run of this experiment leaves its figures and a table with our heading."""
        table, drawn = folder / "results.csv", any(folder.glob(f"{self.name}-*.png"))
        tabled = table.is_file() and first_bytes(table, 64).splitlines()[:1] == [_HEADING]
        if folder.is_file() or ((drawn or table.exists()) and not (drawn and tabled)):
            raise FileExistsError(
                f"{folder} holds results that are not from this experiment. Choose another folder, "
                f"or give {keyword('overwrite', True)}."
            )

    def add(self, quantity: str, published: float | None, measured: SupportsFloat) -> None:
        """One row."""
        self._rows.append((quantity, np.nan if published is None else published, float(measured)))

    def remark(self, text: str) -> None:
        """A sentence to go below the rows."""
        self._remarks.append(text)

    def figure(self, name: str, width: float, height: float) -> "Figure":
        """A new figure, of that many inches."""
        from matplotlib.figure import Figure

        self._figures[name] = Figure(figsize=(width, height), layout="constrained")
        return self._figures[name]

    def table(self) -> pd.DataFrame:
        """The rows."""
        table = pd.DataFrame(self._rows, columns=["quantity", "published", "measured"])
        table.attrs["remarks"] = list(self._remarks)
        return table

    def save(self) -> None:
        """Write everything, if there is a folder."""
        if self.folder is None:
            return
        for name, figure in self._figures.items():
            with staged(self.folder / f"{self.name}-{name}.png") as path:
                figure.savefig(path, format="png", dpi=110)
        with staged(self.folder / "results.csv") as path:
            self.table().to_csv(path, index=False, float_format="%.4g")


@contextmanager
def divergence_expected() -> Iterator[None]:
    """Some runs are meant to lose track, and their scores say so."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The filter has diverged|The cost is|The search did not", XdaWarning
        )
        yield


def _quietly(work: Callable[..., T], case: tuple[object, ...]) -> T:
    with divergence_expected():
        return work(*case)


def each(work: Callable[..., T], cases: Sequence[tuple[object, ...]], title: str) -> list[T]:
    """`work(*case)` for each case, in a process for each core, with a progress bar in terminals."""
    parallel = joblib.Parallel(min(available_threads(), len(cases)), return_as="generator")
    found = parallel(joblib.delayed(_quietly)(work, case) for case in cases)
    return list(tqdm(found, total=len(cases), desc=title, disable=None, leave=False))
