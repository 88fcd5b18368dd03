"""A zarr store that grows by commits. The format is described in docs/archive.md.

Rows are written past the end that the metadata tells of, where no reader looks. Replacing the
root's consolidated metadata, which is one file, then makes them all visible at once.
"""

import functools
import json
import math
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import ZstdCodec

from xda.archive.chunks import Rows, signed, signed_metadata, write_rows
from xda.archive.format import (
    CHECKSUM,
    METADATA,
    PARAMETERS,
    PREDICTED,
    RENAMED,
    WRITER,
    restored,
    set_aside,
)
from xda.archive.integrity import find_damage
from xda.archive.location import Location
from xda.archive.media.connect import connect
from xda.archive.media.protocol import PARTIAL, another_writer
from xda.archive.opening import open_groups, read_root, run_at
from xda.archive.portable import portable_names
from xda.files import is_zarr_key
from xda.memory import slab_shape
from xda.run_names import CHECKPOINT, GROUPS
from xda.version import __version__

#: Small entries share a chunk up to about this size, so that a long run is not a file a cycle.
_CHUNK_BYTES, _CHUNK_ROWS = 2**21, 2**16
#: On fields in single precision, the usual level takes five times as long and saves 3% more.
_COMPRESSOR = ZstdCodec(level=1)


class Archive:
    """The only writer of one store. It begins by `create`, or by `reopen` and `take_over`.

    Attributes
    ----------
    attrs
        The root's attributes, as of the last commit.
    exists
        Whether there was anything at the location that a new run would replace.
    """

    def __init__(self, location: Location) -> None:
        self._medium = connect(location, writing=True)
        self._medium.acquire()
        try:
            self.exists = self._medium.holds_anything()
        except BaseException:
            self.close()
            raise
        self.attrs: dict[str, Any] = {}
        #: By their keys: each group's and array's metadata, that which it has in its own file,
        #: and the user's name for an array that is stored under another.
        self._nodes: dict[str, dict[str, Any]] = {}
        self._filed: dict[str, bytes] = {}
        self._renamed: dict[str, str] = {}

    def close(self) -> None:
        """Let others write."""
        self._medium.release()

    def create(self, attrs: Mapping[str, object]) -> None:
        """Start afresh, in the place of the run that is there. What the user added to it stays."""
        medium = self._medium
        root = medium.read(METADATA) if self.exists else None
        if self.exists and root is None and medium.read(".zgroup") is None:
            raise FileExistsError(
                f"{medium.location} is not a zarr store, so mode='w' will not replace it. Choose "
                "another."
            )

        def refuse_arrays(key: str) -> bool:
            if "/" in key and is_zarr_key(key):
                raise ValueError(
                    f"{medium.location} is a zarr store that holds no run, so mode='w' will not "
                    "replace it. Choose another, or remove it."
                )
            return False

        if self.exists and b'"xda_format"' not in (root or b""):
            medium.sweep("", refuse_arrays)

        @functools.cache
        def is_users(node: str) -> bool:
            """Whether the run neither lists a group or an array, nor has marked its metadata."""
            listed = json.dumps(node).encode() in (root or b"")
            return not listed and b'"xda_' not in (medium.read(f"{node}/{METADATA}") or b'"xda_')

        def is_stale(key: str) -> bool:
            group, *within = key.split("/")
            added = within and (group not in {*GROUPS, PARAMETERS, PREDICTED} or is_users(group))
            added = added or (len(within) > 1 and is_users(f"{group}/{within[0]}"))
            return key != METADATA and not added and _is_stored(key)

        self._nodes, self._renamed, self.attrs = {}, {}, {}
        self._commit_root({"xda_format": 1, "source": f"xda {__version__}", **attrs})
        if self.exists:
            medium.sweep("", is_stale)

    def reopen(self) -> None:
        """Read the last commit."""
        self._root = read_root(self._medium)
        self.attrs = dict(self._root["attributes"])
        nodes = json.loads(json.dumps(self._root["consolidated_metadata"]["metadata"]))
        self._nodes = {key: restored(node) for key, node in nodes.items()}
        self._renamed = self.attrs.pop(RENAMED, {}).copy()

    def take_over(self) -> None:
        """Go on from the commit that was read, and stop any writer that may still be alive."""
        self._commit_root({})

    def opened(self) -> xr.DataTree:
        """The run as of the last commit."""
        return run_at(self._medium, self._root)

    def length(self, group: str) -> int:
        """The number of rows in a group."""
        return max((self._nodes[key]["shape"][0] for key in self._growing(group)), default=0)

    def _growing(self, group: str) -> list[str]:
        if group not in self._nodes:
            return []
        dim = self._nodes[group]["attributes"]["xda_along"]
        inside = (key for key in self._nodes if key.startswith(f"{group}/"))
        return [key for key in inside if (self._nodes[key].get("dimension_names") or [0])[0] == dim]

    def _name(self, key: str) -> str:
        return self._renamed.get(key, key.rpartition("/")[2])

    def _place(self, group: str, names: Iterable[str], dims: Iterable[Hashable]) -> dict[str, str]:
        """The keys of new arrays, by their names."""
        taken = [key.rpartition("/")[2] for key in self._nodes if key.startswith(f"{group}/")]
        stored = portable_names(names, taken, map(str, dims))
        self._renamed |= {f"{group}/{own}": name for name, own in stored.items() if own != name}
        return {name: f"{group}/{own}" for name, own in stored.items()}

    def declare(
        self, group: str, dim: Hashable, empty: xr.Dataset, chunks: Mapping[Hashable, Sequence[int]]
    ) -> None:
        """Add what the group lacks of `empty`, which has length 0 along `dim`.

        `chunks` has the chunk of one row, for variables that will come as dask arrays.
        """
        held = {self._name(key) for key in self._nodes if key.startswith(f"{group}/")}
        # The dimensions' coordinates come first, and so keep their names.
        new = [str(n) for n in (*empty.indexes, *empty.variables) if n not in held]
        if not new:
            return
        count, fresh = self.length(group), group not in self._nodes
        part = empty if fresh else xr.Dataset({name: empty.variables[name] for name in new})
        encoding = {
            name: {
                "chunks": (1, *chunks[name]) if name in chunks else _chunk_shape(variable),
                "compressors": _COMPRESSOR,
            }
            for name, variable in part.variables.items()
            if dim in variable.dims
        }
        memory: dict[str, Buffer] = {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3")
            part = part.assign_attrs(xda_along=str(dim), xda_order=list(map(str, part.data_vars)))
            part.to_zarr(
                zarr.storage.MemoryStore(memory),
                zarr_format=3,
                consolidated=False,
                encoding=encoding,
                write_empty_chunks=True,
            )
        keys, files = self._place(group, dict.fromkeys(new), empty.dims), {}
        nodes = {k: json.loads(memory[f"{n}/{METADATA}"].to_bytes()) for n, k in keys.items()}
        for path, contents in memory.items():
            name, _, chunk = path.partition("/")
            if chunk and chunk != METADATA:
                key = keys[name]
                files[f"{key}/{chunk}"] = signed(
                    contents.to_bytes(), nodes[key], self._medium.writer
                )
        self._medium.put(files)
        growing = [key for name, key in keys.items() if name in encoding]
        for key in growing:
            nodes[key]["shape"][0] = count
        write_rows(self._medium, [Rows(key, nodes[key], 0, None) for key in growing])
        self._nodes |= nodes | ({group: json.loads(memory[METADATA].to_bytes())} if fresh else {})

    def write(self, group: str, first: int, columns: Mapping[Hashable, Any]) -> None:
        """Put rows in place, from row `first` on. Columns that are not given are left blank."""
        count, rows = len(next(iter(columns.values()))), []
        for key in self._growing(group):
            node = self._nodes[key] | {"shape": [first + count, *self._nodes[key]["shape"][1:]]}
            rows.append(Rows(key, node, first, columns.get(self._name(key))))
        write_rows(self._medium, rows)

    def resize(self, group: str, count: int) -> None:
        """Say how many rows of a group the next commit is to show."""
        for key in self._growing(group):
            self._nodes[key]["shape"][0] = count

    def _checkpoint_key(self) -> str | None:
        return next((key for key in self._nodes if key.rpartition("/")[0] == CHECKPOINT), None)

    def read_checkpoint(self) -> xr.Dataset:
        """The checkpoint of the commit that was read, lazily, once it is known to be whole."""
        medium, key = self._medium, self._checkpoint_key()
        groups = open_groups(medium, self._root)
        damage = find_damage(medium, key, self._root, groups) if key else "it is not listed"
        if key and not damage:
            return groups[key]
        if read_root(medium)["attributes"] != self._root["attributes"]:
            raise another_writer(medium.location)
        raise ValueError(
            f"The run in {medium.location} cannot be resumed, because its checkpoint is damaged: "
            f"{damage}. Restore that file from a copy, or start a new run in another store from "
            "this one's last analysis."
        )

    def checkpoint(self, cycles: int, variables: Mapping[str, xr.Variable]) -> None:
        """Write a new checkpoint, which replaces the old one at the next commit."""
        group = "-".join(filter(None, [f"{CHECKPOINT}/{cycles}", self._medium.writer]))
        self._nodes = {k: node for k, node in self._nodes.items() if k.split("/")[0] != CHECKPOINT}
        self._renamed = {key: name for key, name in self._renamed.items() if key in self._nodes}
        for key in (CHECKPOINT, group):
            self._nodes[key] = {"attributes": {}, "zarr_format": 3, "node_type": "group"}
        keys, rows = self._place(group, variables, ()), []
        for label, variable in variables.items():
            key, data = keys[label], variable.data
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
            rows.append(Rows(key, self._nodes[key], 0, data))
        write_rows(self._medium, rows)

    def commit(self, attrs: Mapping[str, object]) -> None:
        """Make all that was written visible, along with changes to the root's attributes."""
        files = {key: signed_metadata(n, self._medium.writer) for key, n in self._nodes.items()}
        changed = [key for key in files if files[key] != self._filed.get(key)]
        self._medium.put({f"{key}/{METADATA}": files[key] for key in changed})
        self._filed = files
        self._commit_root(attrs)
        if (key := self._checkpoint_key()) is not None:
            kept = f"{CHECKPOINT}/{METADATA}", f"{key}/"
            self._medium.sweep(f"{CHECKPOINT}/", lambda k: _is_stored(k) and not k.startswith(kept))

    def _commit_root(self, changes: Mapping[str, object]) -> None:
        attrs = {**self.attrs, **changes}
        added = {RENAMED: self._renamed, WRITER: self._medium.writer}
        if added := {name: value for name, value in added.items() if value}:
            attrs["xda_format"] = 2
        keys = sorted(self._nodes, key=lambda key: (key.count("/"), key.split("/")))
        inline = {
            "kind": "inline",
            "must_understand": False,
            "metadata": {key: set_aside(self._nodes[key]) for key in keys},
        }
        root = {"zarr_format": 3, "node_type": "group", "consolidated_metadata": inline}
        contents = json.dumps(root | {"attributes": attrs | added})
        self._medium.commit(contents.encode())
        self.attrs, self._root = attrs, json.loads(contents)


def _is_stored(key: str) -> bool:
    """Whether a key is zarr's, or is what a writer left unfinished."""
    return is_zarr_key(key) or key.endswith(PARTIAL)


def _chunk_shape(variable: xr.Variable) -> tuple[int, ...]:
    row = slab_shape(variable.shape[1:], variable.dtype.itemsize)
    rows = _CHUNK_BYTES // (math.prod(row) * variable.dtype.itemsize)
    return (int(np.clip(rows, 1, _CHUNK_ROWS if variable.dtype.kind in "fiub" else 2**13)), *row)
