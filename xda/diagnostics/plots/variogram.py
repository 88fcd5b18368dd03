"""The plot that shows a covariance model against the innovations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.diagnostics.plots.subject import drawing, label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_variogram(variogram: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the observed semivariance as dots, which grow with their pairs, and the model's line."""
    distance, observed, pairs = variogram["distance"], variogram["observed"], variogram["pairs"]
    with drawing(ax) as ax:
        ax.scatter(distance, observed, 8 + 60 * np.sqrt(pairs / pairs.max()), label="innovations")
        ax.plot(distance, variogram["expected"], "C1", label="model, with observation errors")
        ax.set(xlabel=label_of(distance, "distance"), ylabel=label_of(observed, "semivariance"))
        ax.set(xscale="log" if distance.min() > 0 else "linear", ylim=(0, None))
        ax.set_title(variogram.attrs["covariance"].replace(" + ", "\n+ "), fontsize="x-small")
        ax.legend(frameon=False)
    return ax
