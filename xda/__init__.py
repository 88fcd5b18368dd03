"""Ensemble data assimilation, native to xarray.

Importing xda adds the accessors ``.enkf``, ``.kalman``, ``.variational`` and ``.da`` to Dataset,
DataArray and DataTree. They, the names in ``__all__``, the command line and the archive format are
public. All else is internal.
"""

import importlib.util
from typing import TYPE_CHECKING

from xda import accessors as _accessors  # noqa: F401
from xda.version import __version__

# ruff: noqa: F405
__all__ = [
    "EAKF",
    "ETKF",
    "GETKF",
    "IAU",
    "LKNETF",
    "LNETF",
    "RTPP",
    "RTPS",
    "AdditiveInflation",
    "BuddyCheck",
    "Continuous",
    "CorrelatedErrors",
    "DEnKF",
    "EnKFN",
    "EnSRF",
    "ForecastInflation",
    "FullKF",
    "IteratedKF",
    "LeftOutWarning",
    "LinearProxyModel",
    "Localization",
    "Matern",
    "Method",
    "ModelError",
    "Moderated",
    "Mollified",
    "Network",
    "Nudging",
    "ObservationBias",
    "PosteriorInflation",
    "RankHistogram",
    "Replace",
    "Static",
    "StochasticEnKF",
    "Terrain",
    "Validation",
    "XdaWarning",
    "__version__",
    "experiments",
    "label",
    "models",
    "observations",
    "open_ensemble",
    "open_run",
    "parameters",
    "perturb_forcing",
    "quality_control",
    "random_fields",
    "read_observations",
    "write_members",
    "write_observations",
]

if TYPE_CHECKING:
    from xda import experiments, models
    from xda.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Import a public name or a subpackage when it is first used."""
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"xda.{name}"):
            return importlib.import_module(f"xda.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'xda' has no attribute {name!r}")
        return globals().setdefault(name, getattr(importlib.import_module("xda.api"), name))

    def __dir__() -> list[str]:
        return sorted({*__all__, *globals()})
