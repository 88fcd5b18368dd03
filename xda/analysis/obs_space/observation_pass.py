"""The pass over the observations: screen, whiten, tune, localize and solve."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from xda.analysis.augmented import AugmentedEnsemble
from xda.analysis.correlation import Correlation
from xda.analysis.localization.depths import DepthField, LevelDepths
from xda.analysis.localization.footprints import Footprints
from xda.analysis.localization.land import Land
from xda.analysis.localization.tabulated import places_of
from xda.analysis.methods.algorithm import Algorithm
from xda.analysis.obs_bias import Coefficients
from xda.analysis.obs_space.errors import decorrelate, standardise
from xda.analysis.obs_space.screening import Screen
from xda.analysis.request import AnalysisRequest
from xda.analysis.screened import NOTHING, Screened
from xda.analysis.solution import Solution
from xda.analysis.tuning.tuner import Tuned, Tuner
from xda.kernels.ensemble.transforms import Whitened
from xda.kernels.random import Streams
from xda.observing.network import Prediction
from xda.observing.sites import Probe
from xda.observing.status import Status


@dataclass(eq=False)
class ObservationPass:
    """Turns the ensemble's predictions into a `Solution`.

    Attributes
    ----------
    footprints
        None if no variable is localized.
    needs_transform
        Whether any variable takes the global analysis.
    warns
        Whether it warns of observations that are left out. If not, the solution records them.
    repeated
        Whether there will be many like it, which repays loading a compiled kernel.
    """

    screen: Screen
    footprints: Footprints | None
    _: KW_ONLY
    error_covariance: np.ndarray | None = None
    depth_fields: dict[Hashable, DepthField] = field(default_factory=dict)
    needs_transform: bool = False
    tuner: Tuner | None = None
    warns: bool = True
    repeated: bool = False
    land: Land | None = None
    correlation: Correlation | None = None

    @property
    def averaged(self) -> list[Hashable]:
        """The variables whose ensemble means the pass needs."""
        names = [name for found in self.depth_fields.values() for name in found.terms]
        return list(dict.fromkeys(names + self.land.terms if self.land else names))

    def take(self, rows: slice) -> "ObservationPass":
        """The pass over some of a run's observations."""
        matrix = self.error_covariance
        return ObservationPass(
            self.screen.take(rows),
            self.footprints and self.footprints.take(rows),
            error_covariance=None if matrix is None else matrix[rows, rows],
            depth_fields={key: found.take(rows) for key, found in self.depth_fields.items()},
            needs_transform=self.needs_transform,
            tuner=self.tuner,
            warns=False,
            repeated=True,
            land=self.land,
            correlation=self.correlation and self.correlation.take(rows),
        )

    def errors_of(self, used: np.ndarray | None) -> np.ndarray | Correlation | None:
        """How the errors of some rows, or of all, are correlated."""
        matrix, blocks = self.error_covariance, self.correlation
        if used is None:
            return blocks or matrix
        return (blocks and blocks.take(used)) if matrix is None else matrix[np.ix_(used, used)]

    def whiten(self, screened: Screened) -> Whitened | None:
        """Whiten the observations that are used, at full weight. Returns None if there are none."""
        used = _used(screened.status, 1.0)
        if not len(screened.status if used is None else used):
            return None
        return self._whiten(screened, used, 1.0, None, None)

    def _whiten(
        self,
        screened: Screened,
        used: np.ndarray | None,
        weight: float | np.ndarray,
        known: Coefficients | None,
        later: Correlation | None,
    ) -> Whitened:
        """Whiten with inverse error variances times `weight`. The blocks in `later` stay as is."""
        screen, rows = self.screen, slice(None) if used is None else used
        error_std = own = (screen.error_std if screened.errors is None else screened.errors)[rows]
        if isinstance(weight, np.ndarray) or weight != 1:
            error_std = own / (weight[rows] if isinstance(weight, np.ndarray) else weight) ** 0.5
        sample, errors = screened.sample[rows], self.errors_of(used)
        whitened = standardise(sample, screened.expected[rows], screen.value[rows], error_std)
        if errors is None and screen.bias is None:
            return whitened
        values = np.column_stack(whitened[:2])
        if screen.bias is None:
            if later is not None and isinstance(errors, Correlation):
                errors = errors.only(later.block < 0)
            values = decorrelate(values, errors)
        else:
            bias, width = screen.bias.take(rows), values.shape[1]
            values = decorrelate(np.hstack([values, bias.design / own[:, None]]), errors)
            values, design = values[:, :width], values[:, width:]
            bias.discount(values, design, known)
            if later is not None:
                later.colour(values)
        return Whitened(values[:, :-1].copy(), values[:, -1].copy(), whitened.increments)

    def learn_bias(
        self, screened: Screened, shift: np.ndarray, known: Coefficients | None
    ) -> Coefficients:
        """The bias coefficients after an analysis that moved the predictions by `shift`."""
        screen = self.screen
        assert screen.bias is not None
        assert screened.bias is not None
        used = np.flatnonzero((screened.status == Status.USED) & np.isfinite(shift))
        error_std = (screen.error_std if screened.errors is None else screened.errors)[used]
        bias, residual = screen.bias.take(used), (screen.value - screened.expected - shift)[used]
        values = np.column_stack([residual, bias.design]) / error_std[:, None]
        errors, spread = self.errors_of(used), (screened.variance - screened.bias[1])[used]
        informative = decorrelate(values[:, 1:].copy(), errors, spread / error_std**2)
        values = decorrelate(values, errors)
        return bias.learn(values[:, :1], values[:, 1:], informative, known)

    def __call__(
        self,
        prediction: Prediction,
        means: Mapping[Hashable, np.ndarray],
        request: AnalysisRequest,
        others: Sequence[Prediction] = (),
    ) -> Solution:
        """Solve. `means` has the `averaged` variables; `others` are extra members' predictions."""
        solution = self.weigh(prediction, means, request, others)
        if solution.whitened is None:
            return solution
        algorithm, streams, footprints = solution.algorithm, solution.streams, solution.footprints
        whitened = prepared(algorithm, solution.whitened, streams, self.screen.augmented)
        if self.needs_transform:
            later = None if footprints is None else footprints.errors
            whole = whitened if later is None else later.whitened(whitened)
            solution.transform = algorithm.globally(whole, streams, self.repeated)
        if footprints is not None:
            whitened = algorithm.localize(whitened, footprints, streams)
        solution.whitened = whitened
        return solution

    def weigh(
        self,
        prediction: Prediction,
        means: Mapping[Hashable, np.ndarray],
        request: AnalysisRequest,
        others: Sequence[Prediction] = (),
    ) -> Solution:
        """Screen, tune and whiten: the pass before the method, which each region can make."""
        algorithm, inflation, streams, weight, judged, _, tuned, known, errors = request
        screened = self.screen(prediction, judged, inflation.before, others, known)
        if self.warns:
            self.screen.report(screened)
        used = _used(screened.status, weight)
        empty = not len(screened.status if used is None else used)
        footprints, depths = self.footprints, {}
        if footprints is not None and not empty:
            depths = level_depths(self.depth_fields, means)
            footprints = self._completed(footprints, means, depths)
            footprints = footprints if used is None else footprints.take(used)
            if self.correlation is not None:
                footprints = self._with_errors(footprints, used, algorithm)
        later = None if footprints is None else footprints.errors
        if self.tuner is not None and tuned is None:
            seen = None if empty else self._whiten(screened, used, 1.0, known, later)
            screened, tuned = self._tuned(screened, seen, used, footprints, request)
        screened = self.screen.moderated(screened, errors)
        kept = NOTHING if self.warns else screened
        if empty:
            return Solution(algorithm, inflation, streams, kept, tuned)
        if footprints is not None and tuned is not None and tuned.radius is not None:
            footprints = footprints.with_radius(tuned.radius)

        members = screened.anomalies.shape[1]
        algorithm = algorithm.for_analysis(streams, members)
        whitened = self._whiten(screened, used, weight, known, later)
        if self.screen.marginals is not None:
            whitened = self._ranked(whitened, screened, used, weight, algorithm)
        rotation = streams.rotation(members) if algorithm.rotate else None
        return Solution(
            algorithm, inflation, streams, kept, tuned, whitened, None, footprints, rotation, depths
        )

    def _tuned(
        self,
        screened: Screened,
        seen: Whitened | None,
        used: np.ndarray | None,
        footprints: Footprints | None,
        request: AnalysisRequest,
    ) -> tuple[Screened, Tuned]:
        """Choose what is ``"auto"`` from the rows `seen`, and inflate the predictions to match."""
        assert self.tuner is not None
        tuned = self.tuner(seen, footprints, request.memory)
        if self.warns and len(screened.status):
            self.tuner.warn_if_unsure(tuned.memory)
        if request.inflation.adaptive and seen is not None:
            rows = None if footprints is None else used
            screened = self.screen.inflated(screened, tuned.at_observations(footprints), rows)
        return screened, tuned

    def _completed(
        self,
        footprints: Footprints,
        means: Mapping[Hashable, np.ndarray],
        depths: Mapping[Hashable, LevelDepths],
    ) -> Footprints:
        """Add to `footprints` what only the ensemble mean tells: varying depths, and the sea."""
        if self.depth_fields:
            probes = {key: found.probes for key, found in self.depth_fields.items()}
            footprints = with_depths(footprints, probes, depths)
        return footprints if self.land is None else replace(footprints, sea=self.land.sea(means))

    def can_split_by_region(self, request: AnalysisRequest, members: int) -> bool:
        """Whether the pass needs only sums over the observations, and never all of them at once."""
        algorithm = request.algorithm.for_analysis(request.streams, members)
        coupled = self.error_covariance, self.correlation, self.screen.bias, self.tuner
        return (
            all(part is None for part in coupled)
            and places_of(self.footprints) is None
            and (self.footprints is None or not algorithm.traits.is_serial)
            and (not self.needs_transform or algorithm.traits.needs_only_sums)
        )

    def _ranked(
        self,
        whitened: Whitened,
        screened: Screened,
        used: np.ndarray | None,
        weight: float | np.ndarray,
        algorithm: Algorithm,
    ) -> Whitened:
        """`whitened`, with the rows of ranked variables in the form that `algorithm` needs."""
        screen, rows = self.screen, slice(None) if used is None else used
        assert screen.marginals is not None
        error_std = screen.error_std if screened.errors is None else screened.errors
        error_std = error_std[rows] / np.broadcast_to(weight, len(error_std))[rows] ** 0.5
        values = screened.mean[rows, None] + screened.anomalies[rows]
        marginals = screen.marginals.take(rows)
        raw = marginals.raw(values, screen.value[rows], error_std)
        if algorithm.traits.uses_ranks:
            return raw
        marginals.match(whitened, raw)
        return whitened

    def _with_errors(
        self, footprints: Footprints, used: np.ndarray | None, algorithm: Algorithm
    ) -> Footprints:
        """Add to the footprints the correlated blocks whose observations differ in their taper.

        Those are whitened for each column. A block with one taper throughout is whitened once.
        """
        errors = self.errors_of(used)
        assert isinstance(errors, Correlation)
        if not (uneven := errors.uneven(footprints.description)).any():
            return footprints
        if algorithm.traits.tapers_covariance and not algorithm.traits.is_user_defined:
            raise ValueError(
                f"{type(algorithm.method).__name__} takes each observation at its own place, but "
                "undoing the correlation mixes those of different places. Use 'etkf', 'denkf' or "
                "'stochastic'."
            )
        return replace(footprints, errors=errors.only(uneven))


def prepared(
    algorithm: Algorithm,
    whitened: Whitened,
    streams: Streams,
    augmented: AugmentedEnsemble | None,
    numbers: np.ndarray | None = None,
) -> Whitened:
    """`whitened`, with what the method adds to each row. See `Algorithm.prepare`."""
    if augmented is None:
        return algorithm.prepare(whitened, streams, numbers)
    own = whitened._replace(predicted=whitened.predicted[:, : augmented.members])
    noise = algorithm.prepare(own, streams, numbers).increments
    return whitened._replace(increments=augmented.noise(noise)) if noise.size else whitened


def level_depths(
    fields: Mapping[Hashable, DepthField], means: Mapping[Hashable, np.ndarray]
) -> dict[Hashable, LevelDepths]:
    """The levels' depths in the ensemble mean, for each depth field."""
    return {key: found.compute(means) for key, found in fields.items()}


def with_depths(
    footprints: Footprints,
    probes: Mapping[Hashable, list[Probe]],
    depths: Mapping[Hashable, LevelDepths],
) -> Footprints:
    """`footprints`, with a depth filled in for each observation that is placed by its level."""
    depth = footprints.depth.copy()
    for key, own in probes.items():
        for probe in own:
            depth[probe.rows] = probe.depths(depths[key].values, depths[key].pressures)
    return replace(footprints, depth=depth)


def _used(status: np.ndarray, weight: float | np.ndarray) -> np.ndarray | None:
    """The rows that count, or None if all do."""
    weightless = isinstance(weight, np.ndarray) and np.count_nonzero(weight) < len(weight)
    if not (weightless or np.count_nonzero(status)):
        return None
    return np.flatnonzero((status == Status.USED) & (weight > 0))
