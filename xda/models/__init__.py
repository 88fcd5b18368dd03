"""Models to cycle with. Any function ``model(state, start, stop) -> state`` serves too."""

from xda.forecasting.failures import ModelFailure
from xda.models.base import Model
from xda.models.biased import Biased
from xda.models.climatology import Climatology
from xda.models.external import External
from xda.models.lorenz import Lorenz63, Lorenz96
from xda.models.ocean import LayeredOcean
from xda.models.ode import ODE
from xda.models.slow_fast import SlowFastLorenz96
from xda.models.veros import Veros

__all__ = [
    "ODE",
    "Biased",
    "Climatology",
    "External",
    "LayeredOcean",
    "Lorenz63",
    "Lorenz96",
    "Model",
    "ModelFailure",
    "SlowFastLorenz96",
    "Veros",
]
