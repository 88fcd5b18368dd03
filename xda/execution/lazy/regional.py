"""The pass over the observations as a task for each region, so that none holds them all.

Each region is predicted, screened and whitened, and goes to disk. One task then adds up the counts
for the warning. A tile reads the rows that reach it, and a global analysis sums over the regions.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.analysis.augmented import AugmentedEnsemble
from xda.analysis.localization.boxes import morton_codes
from xda.analysis.localization.depths import LevelDepths
from xda.analysis.localization.footprints import Footprints
from xda.analysis.localization.land import Land
from xda.analysis.obs_space.misfits import Fields, count_far, far_fields
from xda.analysis.obs_space.observation_pass import ObservationPass, level_depths, with_depths
from xda.analysis.request import AnalysisRequest
from xda.analysis.screened import NOTHING, Tally
from xda.analysis.solution import Solution
from xda.analysis.update.block import Region
from xda.analysis.update.updater import Updater
from xda.execution.lazy.parcels import Parcel, SpilledObservations, pack
from xda.execution.lazy.predict import CellGather, Files, RegionalPredictor
from xda.execution.lazy.tiles import Selection
from xda.kernels.ensemble.transforms import Transform, Whitened
from xda.messages import warn
from xda.observing.sites import Probe
from xda.observing.status import Status
from xda.spill.files import SpillFile
from xda.spill.graph import Arguments, Graph, List, TaskRef
from xda.spill.packed import Packed
from xda.spill.writer import SpillWriter, read
from xda.threads import single_threaded_blas

#: So many regions' sums are joined at a time.
_FAN = 8
#: What the warning of far fields needs of a row.
_MISFIT = np.dtype([("field", np.int32), ("value", float), ("mean", float), ("spread", float)])


def split_rows(count: int, regions: int, footprints: Footprints | None) -> list[np.ndarray]:
    """The observations of each region, in the table's order. Neighbours share a region."""
    if footprints is None or regions == 1:
        return np.array_split(np.arange(count), regions)
    order = np.argsort(morton_codes(footprints.points))
    return [np.sort(rows) for rows in np.array_split(order, regions)]


def solve_by_region(
    graph: Graph,
    whole: ObservationPass,
    request: AnalysisRequest,
    gather: CellGather,
    means: TaskRef,
) -> Selection:
    """Add the tasks of a pass that `can_split_by_region`. `means` are of its `averaged` fields."""
    fields = {key: found.for_levels() for key, found in whole.depth_fields.items()}
    depths = graph.call("depths", level_depths, graph.constant("levels", fields), means)
    writer, numbers = graph.constant("writer", SpillWriter()), range(len(gather.regions))
    passes: Arguments = {
        (n,): (
            Packed(partial(_RegionPlan.of, whole, request, gather, n)),
            gather.files,
            depths,
            writer,
        )
        for n in numbers
    }
    found = List(*graph.map("region", _pass, passes).values())
    given = graph.constant(
        "settings", (whole.screen.fields.names, whole.screen.augmented, whole.land)
    )
    spilled = graph.call("observation-pass", _join, found, given, means, depths)
    if not whole.needs_transform:
        return Selection(spilled, _select)
    sums = list(graph.map("sums", _sums, {(n,): (spilled, n) for n in numbers}).values())
    while len(sums) > 1:
        groups: Arguments = {(n,): (List(*sums[n : n + _FAN]),) for n in range(0, len(sums), _FAN)}
        sums = list(graph.map("joined-sums", _condensed, groups).values())
    return Selection(spilled, _select, graph.call("transform", _transform, spilled, sums[0]))


class _RegionPlan(NamedTuple):
    """All that the task of one region needs to know."""

    rows: np.ndarray
    predictor: RegionalPredictor
    observation_pass: ObservationPass
    probes: dict[Hashable, list[Probe]]
    request: AnalysisRequest

    @classmethod
    def of(
        cls, whole: ObservationPass, request: AnalysisRequest, gather: CellGather, number: int
    ) -> "_RegionPlan":
        rows = gather.regions[number]
        footprints = whole.footprints and whole.footprints.take(rows)
        own = ObservationPass(whole.screen.take(rows), footprints, warns=False)
        fields = whole.depth_fields.items()
        probes = {key: [probe.take(rows) for probe in found.probes] for key, found in fields}
        return cls(rows, gather.predictor(number), own, probes, request)


@dataclass(eq=False)
class _Passed:
    """What a region's task leaves. Its `file` has the parcels' records, and then the misfits.

    Attributes
    ----------
    blank, layout, unused
        As in `SpilledObservations`.
    far
        From `count_far`.
    """

    file: SpillFile
    parcels: list[Parcel]
    blank: Solution
    layout: np.dtype | None
    unused: np.ndarray
    tally: Tally
    far: np.ndarray

    def misfits(self) -> np.ndarray:
        found = np.empty(self.tally.counts[: Status.OUTLIER + 1].sum(), _MISFIT)
        offset = 0 if self.layout is None else self.tally.counts[Status.USED] * self.layout.itemsize
        read([(self.file, int(offset), found.view(np.uint8))])
        return found


def _pass(
    plan: Packed[_RegionPlan],
    files: Files,
    depths: Mapping[Hashable, LevelDepths],
    spill_writer: SpillWriter,
) -> _Passed:
    rows, predictor, own, probes, request = plan.open()
    if own.footprints is not None:
        own.footprints = with_depths(own.footprints, probes, depths)
    prediction, *others = predictor(files)
    solution, screen = own.weigh(prediction, {}, request, others), own.screen
    del prediction, others
    screened, solution.screened = solution.screened, NOTHING
    used = screened.status == Status.USED
    seen = screen.value, screened.expected, screen.spread(screened)
    tally, far = screened.tally(), count_far(screen.fields, *seen, screened.status)
    misfits = np.rec.fromarrays([screen.fields.number, *seen], _MISFIT)
    arrays, parcels, layout = [misfits[screened.status <= Status.OUTLIER]], list[Parcel](), None
    del screened
    if solution.whitened is not None:
        records, parcels = pack(solution, rows[used])
        arrays, layout = [records, *arrays], records.dtype
        solution.whitened = solution.whitened.take(rows[:0])
        solution.footprints = solution.footprints and solution.footprints.take(rows[:0])
    unused = rows[~used] if request.algorithm.traits.is_random else rows[:0].copy()
    return _Passed(spill_writer.put(arrays), parcels, solution, layout, unused, tally, far)


def _join(
    regions: list[_Passed],
    settings: tuple[list[str], AugmentedEnsemble | None, Land | None],
    means: Mapping[Hashable, np.ndarray],
    depths: Mapping[Hashable, LevelDepths],
) -> SpilledObservations:
    names, augmented, land = settings
    Tally.join([region.tally for region in regions]).report()
    _warn_of_far_fields(regions, names)
    used = [region for region in regions if region.parcels]
    first = (used or regions)[0]
    blank = replace(first.blank, depths=depths)
    if blank.footprints is not None and land is not None:
        blank.footprints = replace(blank.footprints, sea=land.sea(means))
    unused = np.sort(np.concatenate([region.unused for region in regions]))
    return SpilledObservations(
        blank, augmented, first.layout, [(r.file, r.parcels) for r in used], unused
    )


def _warn_of_far_fields(regions: list[_Passed], names: list[str]) -> None:
    """Warn of far fields. That takes medians, so a suspect field's rows are read back."""
    counted, far = np.sum([region.far for region in regions], axis=0)
    for number in np.flatnonzero((far > 0) & (2 * far >= counted)):
        parts = (region.misfits() for region in regions)
        rows = np.concatenate([part[part["field"] == number] for part in parts])
        seen = rows["value"], rows["mean"], rows["spread"], np.zeros(len(rows), np.int8)
        for text in far_fields(Fields(names, rows["field"]), *seen):
            warn(text)


def _sums(parcels: SpilledObservations, region: int) -> Whitened | None:
    return _condensed([parcels.of_region(region)])


def _condensed(parts: list[Whitened | None]) -> Whitened | None:
    """Condense `parts` by QR to a few rows with the same sums of products, losing no digits."""
    if not (given := [part for part in parts if part is not None]):
        return None
    members = given[0].predicted.shape[1]
    with single_threaded_blas():
        stacked = np.vstack([np.column_stack(part) for part in given])
        rows = np.asarray(np.linalg.qr(stacked, mode="r"))
    return Whitened(
        rows[:, :members].copy(), rows[:, members].copy(), rows[:, members + 1 :].copy()
    )


def _transform(parcels: SpilledObservations, sums: Whitened | None) -> Transform | None:
    return sums and parcels.blank.algorithm.globally(sums, parcels.blank.streams, False)


def _select(
    updater: Updater, region: Region, parcels: SpilledObservations, transform: Transform | None
) -> Solution:
    if (grid := updater.group.grid) is None:
        return updater.needs(region, replace(parcels.blank, transform=transform))
    return updater.needs(region, parcels.near(grid.points(updater.analysed_at(region))))
