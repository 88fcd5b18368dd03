"""Ensemble data assimilation, native to xarray.

Importing xda adds the accessors ``.enkf``, ``.kalman``, ``.variational`` and ``.da`` to Dataset,
DataArray and DataTree. They, the names in ``__all__``, the command line and the archive format are
public. All else is internal.
"""

from xda import accessors as _accessors  # noqa: F401
from xda import experiments, models
from xda.analysis.inflation import (
    RTPP,
    RTPS,
    AdditiveInflation,
    ForecastInflation,
    PosteriorInflation,
)
from xda.analysis.localization.options import Localization
from xda.analysis.methods import (
    EAKF,
    ETKF,
    GETKF,
    LKNETF,
    LNETF,
    Continuous,
    DEnKF,
    EnKFN,
    EnSRF,
    Method,
    RankHistogram,
    StochasticEnKF,
)
from xda.analysis.options.errors import CorrelatedErrors, Moderated, ObservationBias
from xda.analysis.options.static import Static
from xda.cycling.schemes.gradual.options import IAU, Mollified, Nudging
from xda.kalman.methods import FullKF, IteratedKF
from xda.messages import XdaWarning
from xda.obs_tools.quality.buddies import BuddyCheck
from xda.obs_tools.quality.control import quality_control
from xda.obs_tools.validation import Validation
from xda.observing.build import observations
from xda.observing.readers import read_observations
from xda.perturbing.model_error import ModelError
from xda.perturbing.perturb import random_fields
from xda.profiles.labelling import label
from xda.storage.copies import write_members
from xda.storage.members import open_ensemble
from xda.storage.observations import write_observations
from xda.storage.runs import open_run
from xda.version import __version__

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
    "Localization",
    "Method",
    "ModelError",
    "Moderated",
    "Mollified",
    "Nudging",
    "ObservationBias",
    "PosteriorInflation",
    "RankHistogram",
    "Static",
    "StochasticEnKF",
    "Validation",
    "XdaWarning",
    "__version__",
    "experiments",
    "label",
    "models",
    "observations",
    "open_ensemble",
    "open_run",
    "quality_control",
    "random_fields",
    "read_observations",
    "write_members",
    "write_observations",
]
