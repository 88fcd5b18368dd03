"""Where the public classes and functions of `xda` come from."""

# ruff: noqa: F401
from xda.analysis.inflation import (
    RTPP,
    RTPS,
    AdditiveInflation,
    ForecastInflation,
    PosteriorInflation,
)
from xda.analysis.localization.options import Localization, Network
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
from xda.archive.opening import open_run
from xda.calibrating.priors import parameters
from xda.covariances.models import Matern
from xda.cycling.schemes.gradual.options import IAU, Mollified, Nudging
from xda.execution.write import write_members
from xda.forecasting.failures import Replace
from xda.kalman.methods import FullKF, IteratedKF
from xda.messages import LeftOutWarning, XdaWarning
from xda.model_files.opening import open_ensemble
from xda.model_files.profiles.labelling import label
from xda.obs_tools.quality.buddies import BuddyCheck
from xda.obs_tools.quality.control import quality_control
from xda.obs_tools.validation import Validation
from xda.observing.build import observations
from xda.observing.quantities.ground import Terrain
from xda.observing.readers import read_observations
from xda.observing.writers import write_observations
from xda.perturbing.forcing import perturb_forcing
from xda.perturbing.model_error import ModelError
from xda.perturbing.perturb import random_fields
from xda.reconstructing.proxies import LinearProxyModel
