"""A zarr store that grows by commits. The format is described in docs/archive.md.

Rows are written past the end that the metadata tells of, where no reader looks. Replacing the
root's consolidated metadata, which is one file, then makes them all visible at once.
"""

import json
import math
import shutil
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer

from xda.files import is_zarr
from xda.storage.chunks import slab_shape
from xda.storage.integrity import CHECKSUM, require_whole
from xda.storage.names import CHECKPOINT, FORMAT, METADATA
from xda.storage.runs import open_groups, read_root
from xda.version import __version__

#: Small entries share a chunk up to about this size, so that a long run is not a file a cycle.
_CHUNK_BYTES, _CHUNK_ROWS = 2**21, 2**16


class Archive:
    """The only writer of one store.

    Attributes
    ----------
    attrs
        The root's attributes, as of the last commit.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = filelock.FileLock(self.path.with_name(f".{self.path.name}.lock"))
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(
                f"Another run is writing to {path}. Wait for it or stop it, or choose another "
                "store. To look at it meanwhile, use xda.open_run."
            ) from None
        self.attrs: dict[str, Any] = {}
        self._nodes: dict[str, dict[str, Any]] = {}
        self._stale: list[Path] = []

    def close(self) -> None:
        """Let others write."""
        self._lock.release()

    @property
    def exists(self) -> bool:
        """Whether there is anything at the path that a new run would replace."""
        if not self.path.is_dir():
            return self.path.exists()
        return any(not entry.name.endswith(".partial") for entry in self.path.iterdir())

    def create(self, attrs: Mapping[str, object]) -> None:
        """Start afresh, in the place of whatever zarr store is there."""
        if self.exists and not is_zarr(self.path):
            raise FileExistsError(
                f"{self.path} is not a zarr store, so mode='w' will not replace it. Choose another."
            )
        self.path.mkdir(exist_ok=True)
        self.commit({"xda_format": FORMAT, "source": f"xda {__version__}", **attrs})
        for entry in self.path.iterdir():
            if entry.name != METADATA:
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()

    def reopen(self) -> None:
        """Go on from the last commit."""
        root = read_root(self.path)
        self.attrs, self._nodes = root["attributes"], root["consolidated_metadata"]["metadata"]

    def length(self, group: str) -> int:
        """The number of rows in a group."""
        return max((self._nodes[key]["shape"][0] for key in self._growing(group)), default=0)

    def _growing(self, group: str) -> list[str]:
        if group not in self._nodes:
            return []
        dim = self._nodes[group]["attributes"]["xda_along"]
        inside = (key for key in self._nodes if key.startswith(f"{group}/"))
        return [key for key in inside if (self._nodes[key].get("dimension_names") or [0])[0] == dim]

    def declare(
        self, group: str, dim: Hashable, empty: xr.Dataset, chunks: Mapping[Hashable, Sequence[int]]
    ) -> None:
        """Add what the group lacks of `empty`, which has length 0 along `dim`.

        `chunks` has the chunk of one row, for variables that will come as dask arrays.
        """
        new = [name for name in empty.variables if f"{group}/{name}" not in self._nodes]
        if not new:
            return
        count, fresh = self.length(group), group not in self._nodes
        part = empty if fresh else xr.Dataset({name: empty.variables[name] for name in new})
        encoding = {
            name: {"chunks": (1, *chunks[name]) if name in chunks else _chunk_shape(variable)}
            for name, variable in part.variables.items()
            if dim in variable.dims
        }
        for leftover in [self.path / group] if fresh else [self.path / group / str(n) for n in new]:
            shutil.rmtree(leftover, ignore_errors=True)
        memory: dict[str, Buffer] = {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3")
            part = part.assign_attrs(xda_along=str(dim), xda_order=list(map(str, part.data_vars)))
            part.to_zarr(
                zarr.storage.MemoryStore(memory),
                zarr_format=3,
                consolidated=False,
                encoding=encoding,
            )
        for key, contents in memory.items():
            if key == METADATA and not fresh:
                continue
            (file := self.path / group / key).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(contents.to_bytes())
            if file.name == METADATA:
                self._nodes[file.parent.relative_to(self.path).as_posix()] = json.loads(
                    file.read_bytes()
                )
        self.resize(group, count)

    def write(self, group: str, first: int, columns: Mapping[Hashable, Any]) -> None:
        """Put rows in place, from row `first` on. Columns that are not given are left blank."""
        count = len(next(iter(columns.values())))
        given = {f"{group}/{name}": values for name, values in columns.items()}
        lazy = []
        for key in self._growing(group):
            shape = [first + count, *self._nodes[key]["shape"][1:]]
            target = self._array(key, self._nodes[key] | {"shape": shape})
            if hasattr(values := given.get(key, target.fill_value), "dask"):
                lazy.append((values.rechunk(target.chunks), target))
            else:
                target[first:] = values
        _store(lazy, (slice(first, first + count),))

    def resize(self, group: str, count: int) -> None:
        """Say how many rows of a group the next commit is to show."""
        for key in self._growing(group):
            self._nodes[key]["shape"][0] = count

    def _array(self, key: str, metadata: dict[str, Any]) -> zarr.Array:
        location = zarr.storage.StorePath(zarr.storage.LocalStore(self.path), key)
        # With every chunk of a checkpoint written, one that is absent is known to be lost.
        config = {"write_empty_chunks": CHECKSUM in metadata["codecs"]}
        return zarr.Array(zarr.AsyncArray(dict(metadata), location, config))  # type: ignore[call-overload]

    def read_checkpoint(self, name: str) -> xr.Dataset:
        """The last commit's checkpoint, lazily, once it is known to be whole."""
        groups, key = open_groups(self.path), f"{CHECKPOINT}/{name}"
        require_whole(self.path, key, self._nodes, groups)
        return groups[key]

    def checkpoint(self, name: str, variables: Mapping[str, xr.Variable]) -> None:
        """Write a new checkpoint, which replaces the old one at the next commit."""
        folder = self.path / CHECKPOINT / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        self._stale = [path for path in folder.parent.iterdir() if path.is_dir() and path != folder]
        self._nodes = {k: node for k, node in self._nodes.items() if k.split("/")[0] != CHECKPOINT}
        for key in (CHECKPOINT, f"{CHECKPOINT}/{name}"):
            self._nodes[key] = {"attributes": {}, "zarr_format": 3, "node_type": "group"}
        lazy = []
        for label, variable in variables.items():
            key, data = f"{CHECKPOINT}/{name}/{label}", variable.data
            chunks = getattr(data, "chunksize", None) or slab_shape(data.shape, data.dtype.itemsize)
            self._nodes[key] = {
                "shape": list(data.shape),
                "data_type": data.dtype.name,
                "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
                "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
                "fill_value": {"f": "NaN", "b": False}.get(data.dtype.kind, 0),
                "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, CHECKSUM],
                "attributes": {},
                "dimension_names": list(map(str, variable.dims)),
                "zarr_format": 3,
                "node_type": "array",
            }
            if variable.chunks is None:
                self._array(key, self._nodes[key])[...] = data
            else:
                lazy.append((data, self._array(key, self._nodes[key])))
        _store(lazy, None)

    def commit(self, attrs: dict[str, object]) -> None:
        """Make all that was written visible, along with changes to the root's attributes."""
        for key, node in self._nodes.items():
            _write_json(self.path / key / METADATA, node)
        inline = {
            "kind": "inline",
            "must_understand": False,
            "metadata": dict(
                sorted(
                    self._nodes.items(), key=lambda item: (item[0].count("/"), item[0].split("/"))
                )
            ),
        }
        root = {"zarr_format": 3, "node_type": "group", "consolidated_metadata": inline}
        _write_json(self.path / METADATA, root | {"attributes": self.attrs | attrs})
        self.attrs |= attrs
        while self._stale:
            shutil.rmtree(self._stale.pop(), ignore_errors=True)


def _store(pairs: list[tuple[Any, Any]], region: tuple[slice] | None) -> None:
    """Compute dask arrays together, each into its zarr array."""
    if pairs:
        import dask.array as da

        da.store([p[0] for p in pairs], [p[1] for p in pairs], lock=False, regions=region)


def _chunk_shape(variable: xr.Variable) -> tuple[int, ...]:
    row = slab_shape(variable.shape[1:], variable.dtype.itemsize)
    rows = _CHUNK_BYTES // (math.prod(row) * variable.dtype.itemsize)
    return (int(np.clip(rows, 1, _CHUNK_ROWS if variable.dtype.kind in "fiub" else 2**13)), *row)


def _write_json(path: Path, contents: Mapping[str, object]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".partial")
    unfinished.write_text(json.dumps(contents))
    unfinished.replace(path)
