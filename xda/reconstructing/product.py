"""A product as a lazy Dataset, whose chunks in time are computed by one task each."""

import operator
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import xarray as xr

from xda.forecasting.frame import Arrays
from xda.grids.detect.spreads import with_spreads
from xda.grids.state import State
from xda.memory import chunk_bytes
from xda.reconstructing.times import AnalysisTimes
from xda.run_names import DRAW
from xda.spill.graph import Arguments, Graph, TaskRef

#: A chunk has at most so many times, and a product at least so many chunks, so that a few times
#: cost little and workers have enough to share.
_MOST_TIMES, _FEWEST_CHUNKS = 100, 16


def spread_key(name: Hashable) -> Hashable:
    """The key of a variable's spread among the arrays of a chunk."""
    return "spread of", name


def times_per_chunk(times: int, bytes_per_time: float) -> int:
    """How many of a product's times go into one chunk, if each needs so many bytes of work."""
    fitting = chunk_bytes() / 4 // max(bytes_per_time, 1)
    return max(int(min(_MOST_TIMES, times // _FEWEST_CHUNKS, fitting)), 1)


def lazy_arrays(
    graph: Graph,
    analyse: Callable[..., Arrays],
    shared: TaskRef,
    like: Mapping[Hashable, xr.Variable],
    *,
    times: int,
    chunk: int,
    draws: int | None,
) -> Arrays:
    """Dask arrays (draw, time, ...), without the first axis if there are no `draws`.

    ``analyse(shared, times, draw)`` gives the arrays (time, ...) of one chunk. One time of each is
    shaped `like` the variable under the same key.
    """
    stretches = [np.arange(first, min(first + chunk, times)) for first in range(0, times, chunk)]
    calls: Arguments = {
        (draw, number): (shared, stretch, draw)
        for draw in range(draws or 1)
        for number, stretch in enumerate(stretches)
    }
    tasks = graph.map("reconstruct", analyse, calls)
    sizes, arrays = ((1,) * (draws or 1), tuple(map(len, stretches))), Arrays()
    skipped = int(draws is None)
    for key, variable in like.items():
        take = operator.getitem if draws is None else _as_one_draw
        parts = {
            (*index[skipped:], *[0] * variable.ndim): (task, key) for index, task in tasks.items()
        }
        chunks = (*sizes[skipped:], *((size,) for size in variable.shape))
        arrays[key] = graph.array(graph.map("product", take, parts), chunks, variable.dtype)
    return arrays


def _as_one_draw(arrays: Arrays, key: Hashable) -> np.ndarray:
    return np.asarray(arrays[key])[None]


def labelled_product(
    state: State, arrays: Arrays, times: AnalysisTimes, draws: int | None, note: str
) -> xr.Dataset:
    """Label a product's `arrays`, which stand for some variables of `state` and their spreads.

    `state` is one time of the product, and `note` the line for its history.
    """
    first = ("time",) if draws is None else (DRAW, "time")
    coordinates = times.coordinates() | (
        {DRAW: xr.Variable(DRAW, np.arange(draws))} if draws else {}
    )
    if taken := [
        name for name in coordinates if name in (*state.dataset.variables, *state.dataset.dims)
    ]:
        raise ValueError(
            f"The product needs the name {taken[0]!r}, which the prior has. Rename that."
        )
    names = [name for name in state.dataset.data_vars if name in arrays]
    whole = State(state.dataset)
    product = whole.relabel({name: state.dataset.variables[name].data for name in names}, note)
    assert isinstance(product, xr.Dataset)
    for name in names:
        like = product.variables[name]
        product[name] = xr.Variable((*first, *like.dims), arrays[name], like.attrs, like.encoding)
    spreads = {name: arrays[spread_key(name)] for name in names if spread_key(name) in arrays}
    return with_spreads(product.assign_coords(coordinates), spreads)
