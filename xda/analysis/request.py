"""What may differ between one call of the analysis step and the next."""

from typing import NamedTuple

import numpy as np

from xda.analysis.inflation import Inflation
from xda.analysis.methods.algorithm import Algorithm
from xda.analysis.obs_bias import Coefficients
from xda.analysis.tuning.tuner import Memory, Tuned
from xda.kernels.random import Streams


class AnalysisRequest(NamedTuple):
    """A whole analysis or, in the schemes that repeat it or spread it over time, a part of one.

    Attributes
    ----------
    weight
        What multiplies the inverse error variances: one number, or one for each row.
    judged
        Whether the prediction's status is final, so that no more outliers are sought.
    memory
        What ``"auto"`` has learnt in a run's earlier cycles.
    tuned
        What ``"auto"`` chose in an earlier part of this analysis. The prediction has had that
        inflation.
    bias
        What a run has learnt of the observations' bias.
    errors
        The standard deviations as an earlier part moderated them.
    """

    algorithm: Algorithm
    inflation: Inflation
    streams: Streams
    weight: float | np.ndarray = 1.0
    judged: bool = False
    memory: Memory | None = None
    tuned: Tuned | None = None
    bias: Coefficients | None = None
    errors: np.ndarray | None = None
