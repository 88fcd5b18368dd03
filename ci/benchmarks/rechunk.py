"""xda's spill against dask's own P2P rechunk, on two workers with no folder in common.

Both turn an ensemble's chunks from members into tiles, and back, from zarr to zarr. Each
measurement has a new cluster. It needs about five times the ensemble's size on disk.
"""

import argparse
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
from clusters import peak_gib, timed, two_workers, worker_ids
from out_of_core import LAYERS, MEMBERS, WIDTH, height_of, make_prior
from reference import describe_machine

from xda.spill.graph import Graph
from xda.spill.rechunk import Reader

#: A tile is half of dask's ``array.chunk-size``, as in an analysis.
CHUNKS = {"members": (1, LAYERS, -1, WIDTH), "tiles": (MEMBERS, LAYERS, 64, 128)}


def by_spill(array, chunks):
    reader = Reader(graph := Graph(), array, chunks)
    ready = graph.barrier(reader.pending)
    return reader.as_wanted(lambda index: ready)


def by_p2p(array, chunks):
    return array.rechunk(chunks, method="p2p")


def import_all():
    import zarr  # noqa: F401

    import xda.spill.rechunk  # noqa: F401


def measure(way, folder, source, target):
    """The seconds, the processor seconds, the larger worker's peak, and how many restarted."""
    array, output = da.from_zarr(folder / source), folder / "output"
    chunks = da.core.normalize_chunks(CHUNKS[target], array.shape)
    with two_workers(folder / "work") as client:
        client.run(import_all)
        before = worker_ids(client)
        found = timed(lambda: way(array, chunks).to_zarr(output, compressors=None), client)
        found["peak"] = max(client.run(peak_gib).values())
        found["restarted"] = len(before - worker_ids(client))
    corner = np.s_[:, -1, -70:, -130:]
    assert (da.from_zarr(output)[corner] == array[corner]).all().compute()
    shutil.rmtree(folder / target, ignore_errors=True)
    output.rename(folder / target)
    return found


def main(folder, gib, rounds):
    print(describe_machine(), f"\n{gib:g} GiB, the best of {rounds} rounds")
    make_prior(height_of(gib))["temp"].data.to_zarr(folder / "members", compressors=None)
    passed = True
    for source, target in (("members", "tiles"), ("tiles", "members")):
        ways = {by_spill: [], by_p2p: []}
        for way in rounds * list(ways):
            ways[way].append(measure(way, folder, source, target))
        spill, p2p = (min(found, key=lambda one: one["work"]) for found in ways.values())
        print(f"From {source} to {target}: P2P takes {p2p['work'] / spill['work']:.2f}× as long")
        for name, found in (("The spill", spill), ("P2P", p2p)):
            print(
                f"  {name:<10}{found['work']:6.1f} s, {found['processor']:6.1f} s of processor "
                f"time, peak {found['peak']:.2f} GiB, {found['restarted']} workers restarted",
                flush=True,
            )
        # Where dask's own does as well, in time and in memory, xda should use that.
        passed &= p2p["work"] > 1.05 * spill["work"] or p2p["peak"] > 1.05 * spill["peak"]
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, default=4, help="the ensemble's size")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Sending large graph")
    with tempfile.TemporaryDirectory(prefix="xda-benchmark-") as scratch:
        sys.exit(not main(Path(scratch), options.gib, options.rounds))
