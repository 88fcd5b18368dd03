"""What the analysis step asks of a back end."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.request import AnalysisRequest
from xda.analysis.update.updater import Updater
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant

#: A `Prediction` and a `Solution`, or the tasks that will give them.
P = TypeVar("P")
S = TypeVar("S")
#: The shapes and dtypes of named arrays, which a lazy back end must know beforehand.
Layout = Mapping[Hashable, tuple[tuple[int, ...], type]]


class Prior(NamedTuple):
    """Members to analyse.

    Attributes
    ----------
    arrays, when
        The values that a run has come to, and their time. Without any, the members are those of
        the state that the back end was made for.
    reference
        What RTPS and RTPP relax to, if earlier partial analyses have already changed `arrays`.
    static
        The static members of the variables that have any.
    """

    arrays: Arrays
    when: Instant | None = None
    reference: Arrays | None = None
    static: Arrays | None = None


class Backend(Protocol[P, S]):
    """Carries out the stages of an analysis. The mathematics is the same in every back end."""

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> P:
        """Predict the observations from the members, with their anomalies times `factor`."""

    def predict_extra(
        self, prior: Prior, predictor: Predictor, factor: float, extra_members: ExtraMembers
    ) -> list[P]:
        """Predict the observations from each further part of an augmented ensemble."""

    def joined(self, predictions: Sequence[P]) -> object:
        """A list of several ensembles' predictions, as a result for `derive` or `compute`."""

    def derive(
        self, function: Callable[[Any, Any], Arrays], fixed: object, result: object, layout: Layout
    ) -> Arrays:
        """The arrays ``function(fixed, result)``, for the `result` of a stage. They may be lazy."""

    def compute(self, result: object) -> Any:
        """The value of a stage's result."""

    def solve(
        self,
        prior: Prior,
        observation_pass: ObservationPass,
        prediction: P,
        request: AnalysisRequest,
        others: Sequence[P] = (),
    ) -> S:
        """Run the pass over the observations, which gives the solution."""

    def update(self, prior: Prior, updaters: list[Updater], solution: S) -> Arrays:
        """Apply a solution: the prior's arrays, with the updated variables replaced."""
