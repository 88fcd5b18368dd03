"""Predicting the observations a region at a time, from just the cells that each one needs.

Each block of the ensemble is read once, and the values that any region wants of it go to one file.
A region's task then reads its stretch of each, and so has its cells of every member.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dask.task_spec import List, TaskRef

from xda.analysis.obs_space.predictor import Operated, Predictor
from xda.execution.lazy.cells import Blocks, distinct
from xda.execution.lazy.predict import operate_lazily
from xda.execution.lazy.sources import Sources
from xda.grids.state import State
from xda.observing.network import Prediction
from xda.observing.operators import Returned
from xda.observing.stencil import among, take_stencils
from xda.spill.files import SpillFile
from xda.spill.graph import Arguments, block_slices
from xda.spill.writer import SpillWriter, read

#: By the number of the ensemble and then, unless it is its operators', by variable and block.
Files = Mapping[tuple[Hashable, ...], SpillFile]


class Ensemble(NamedTuple):
    """Members that are to predict, with their anomalies multiplied by `factor`."""

    state: State
    predictor: Predictor
    factor: float
    sources: Sources


class _Picked(NamedTuple):
    """Where a region's cells of one variable are.

    Attributes
    ----------
    stretches
        For each block: its number, the cells that earlier regions take of it, and this one's.
    """

    key: tuple[Hashable, ...]
    layout: Blocks
    batches: tuple[int, ...]
    dtype: np.dtype
    stretches: list[tuple[int, int, int]]

    def values(self, files: Files) -> np.ndarray:
        """As (members, cells), in the order of `Blocks.numbers`."""
        counts = tuple(count for *_, count in self.stretches)
        found, wanted = np.empty((sum(self.batches), sum(counts)), self.dtype), []
        batches, runs = block_slices((self.batches, counts))
        for (block, first, _), cells in zip(self.stretches, runs, strict=True):
            for batch, members in enumerate(batches):
                offset = first * self.batches[batch] * self.dtype.itemsize
                wanted.append((files[*self.key, batch, block], offset, found[members, cells]))
        read(wanted)
        return found


class _Share(NamedTuple):
    """What a region takes of one ensemble.

    Attributes
    ----------
    operated
        For each operator: the rows that come before this region's in their file, and its own.
    """

    number: int
    members: np.ndarray
    factor: float
    picked: dict[Hashable, _Picked]
    operated: list[tuple[int, np.ndarray]]

    def predict(self, predictor: Predictor, files: Files) -> Prediction:
        predictor = replace(predictor, network=replace(predictor.network, members=self.members))
        values, wanted = {}, _cells(predictor, None)
        for name, picked in self.picked.items():
            values[name] = picked.values(files), np.sort(picked.layout.numbers(wanted[name]))

        def source(name: Hashable, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, numbers = values[name]
            return found, numbers.searchsorted(self.picked[name].layout.numbers(cells))

        operated: list[Operated] = []
        for first, rows in self.operated:
            operated.append((rows, found := np.empty((len(rows), len(self.members)))))
            read([(files[self.number,], first * found[0].nbytes, found)])
        return predictor.collect(predictor.interpolate(source, self.factor), operated, self.factor)


class RegionalPredictor(NamedTuple):
    """Predicts the rows of one region."""

    predictor: Predictor
    shares: list[_Share]

    def __call__(self, files: Files) -> list[Prediction]:
        """What each ensemble predicts."""
        return [share.predict(self.predictor, files) for share in self.shares]


class CellGather:
    """The tasks that pick out what some `regions`, each a set of rows, need of some ensembles.

    Those differ only in their members.

    Attributes
    ----------
    files
        The task whose result a `RegionalPredictor` takes.
    """

    def __init__(self, ensembles: Sequence[Ensemble], regions: list[np.ndarray]) -> None:
        self._predictor, self._regions = ensembles[0].predictor, regions
        self._graph = graph = ensembles[0].sources.graph
        self._spill_writer = graph.constant("shelf", SpillWriter())
        self._writers: dict[tuple[Hashable, ...], TaskRef] = {}
        self._shares: list[list[_Share]] = [[] for _ in regions]
        wanted = [_cells(self._predictor, rows) for rows in regions]
        for number, ensemble in enumerate(ensembles):
            factor = 1.0 if ensemble.predictor.defers else ensemble.factor
            shares = [
                _Share(number, ensemble.predictor.network.members, factor, {}, []) for _ in regions
            ]
            for name in dict.fromkeys(name for cells in wanted for name in cells):
                self._pick(ensemble.sources, name, wanted, shares)
            if ensemble.predictor.calls:
                self._operate(ensemble, shares)
            for own, share in zip(self._shares, shares, strict=True):
                own.append(share)
        self.files = graph.mapping("picked", self._writers)

    def predictor(self, region: int) -> RegionalPredictor:
        """That of the region with a number."""
        own = self._predictor.without_calls(self._regions[region])
        return RegionalPredictor(own, self._shares[region])

    def _pick(
        self,
        sources: Sources,
        name: Hashable,
        wanted: list[dict[Hashable, np.ndarray]],
        shares: list[_Share],
    ) -> None:
        graph, variable, member = self._graph, sources.passing(name), sources.geometry.member
        varies = member in variable.dims
        array = variable.transpose(member, ...).data if varies else variable.data[None]
        layout, key = Blocks(array.chunks[1:]), (shares[0].number, name)
        by_block: dict[int, list[np.ndarray]] = defaultdict(list)
        taken: dict[int, int] = defaultdict(int)
        for cells, share in zip(wanted, shares, strict=True):
            if name in cells:
                share.picked[name] = _Picked(key, layout, array.chunks[0], array.dtype, [])
                for block, within in layout.split(np.sort(layout.numbers(cells[name]))).items():
                    share.picked[name].stretches.append((block, taken[block], len(within)))
                    by_block[block].append(within)
                    taken[block] += len(within)
        blocks, picks = graph.blocks(array), Arguments()
        for block, parts in by_block.items():
            shared, index = graph.constant("cells", parts), layout.index(block)
            for batch in range(array.numblocks[0]):
                picks[batch, block] = (
                    blocks((batch, *index)),
                    array.dtype,
                    shared,
                    self._spill_writer,
                )
        self._writers |= {(*key, *at): task for at, task in graph.map("pick", _pick, picks).items()}

    def _operate(self, ensemble: Ensemble, shares: list[_Share]) -> None:
        """An operator gets all its rows, and their units are judged together, so one task joins."""
        graph, light, first = self._graph, ensemble.predictor.without_weights(), 0
        returned = operate_lazily(ensemble.state, light, shares[0].factor, ensemble.sources)
        order = []
        for number, call in enumerate(light.calls):
            for rows, share in zip(self._regions, shares, strict=True):
                part, places = among(call.rows, rows)
                if len(places):
                    order.append((number, part))
                    share.operated.append((first, places))
                    first += len(places)
        given = (
            graph.constant("predictor", light),
            graph.constant("order", order),
            self._spill_writer,
        )
        self._writers[shares[0].number,] = graph.call("join", _join, List(*returned), *given)


def _cells(predictor: Predictor, rows: np.ndarray | None) -> dict[Hashable, np.ndarray]:
    """The distinct cells of each variable that some rows, or all, are interpolated from."""
    stencils, found = predictor.network.stencils, defaultdict(list)
    for stencil in stencils if rows is None else take_stencils(stencils, rows):
        for name, cells in stencil.reads:
            found[name].append(cells)
    return {name: distinct(np.concatenate(parts)) for name, parts in found.items()}


def _pick(
    block: np.ndarray, dtype: np.dtype, parts: list[np.ndarray], spill_writer: SpillWriter
) -> SpillFile:
    values = np.asarray(block, dtype).reshape(len(block), -1)
    return spill_writer.put(values.take(cells, axis=1) for cells in parts)


def _join(
    returned: list[list[Returned]],
    predictor: Predictor,
    order: list[tuple[int, np.ndarray]],
    spill_writer: SpillWriter,
) -> SpillFile:
    operated = predictor.join(returned)
    return spill_writer.put(operated[call][1][part] for call, part in order)
