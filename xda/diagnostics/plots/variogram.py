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
        from matplotlib.ticker import LogLocator

        ax.scatter(distance, observed, 8 + 60 * np.sqrt(pairs / pairs.max()), label="innovations")
        ax.plot(distance, variogram["expected"], "C1", label="model, with observation errors")
        ax.set(xlabel=label_of(distance, "distance"), ylabel=label_of(observed, "semivariance"))
        ax.set(ylim=(0, None))
        if distance.min() > 0:
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter("")
        ax.set_title(variogram.attrs["covariance"].replace(" + ", "\n+ "), fontsize="x-small")
        ax.legend(frameon=False)
    return ax
