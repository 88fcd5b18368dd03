"""MITgcm's binary files: big-endian records in a ``.data``, which a ``.meta`` describes."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.files.tiles import Mosaic, Span, Tile
from xda.messages import listing

#: The attribute ``source`` of what is read from such files.
SOURCE = "MITgcm binary"
#: Ends every refusal of a grid that is not one rectangle of cells.
FACES = (
    "as those of a cubed sphere or an llc grid are. xda reads only MITgcm grids that are one "
    "rectangle of cells. Convert the files to netCDF, with a longitude and a latitude for each "
    "cell."
)
_PARTNERS = {".data": ".meta", ".meta": ".data"}
_TYPES: dict[str, np.dtype] = {"float32": np.dtype(">f4"), "float64": np.dtype(">f8")}
#: The fields of a pickup that have one level. Its meta file does not tell them from the others.
_SURFACES = ("EtaN", "Phi_rLow", "dPhiNH", "dEtaHdt", "EtaH")
_WEST_FACES = re.compile(r"U|Uvel|UVEL\w*|UEulerM|GuNm\d|siUICE|SIuice|oceTAUX|hFacW")
_SOUTH_FACES = re.compile(r"V|Vvel|VVEL\w*|VEulerM|GvNm\d|siVICE|SIvice|oceTAUY|hFacS")
_TOP_FACES = re.compile(r"W|WVEL\w*|GwNm\d")


def binary_pair(path: Path) -> tuple[Path, Path] | None:
    """The data file and the meta file, if `path` is either of such a pair."""
    if path.suffix not in _PARTNERS:
        return None
    data, meta = path.with_suffix(".data"), path.with_suffix(".meta")
    if not (data.is_file() and meta.is_file()):
        return None
    with meta.open("rb") as file:
        return (data, meta) if b"nDims" in file.read(2048) else None


def binary_hint(path: Path) -> str:
    """What to add to a refusal, if the path may have been meant as MITgcm's. Otherwise empty."""
    if path.is_dir():
        return " A folder is MITgcm's grid only if it has XC.data and the like, or grid.t*.nc."
    if path.suffix not in _PARTNERS:
        return ""
    return (
        f" If it is MITgcm's, its {_PARTNERS[path.suffix]} must be beside it, and the .meta must "
        "be whole. A run's restarts must name both."
    )


@dataclass(frozen=True)
class BinaryField:
    """One field of a data file, with what is needed of a netCDF variable to read and edit it."""

    path: Path
    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    stored: np.dtype
    offset: int
    attrs: dict[str, float]

    @property
    def dtype(self) -> np.dtype:
        """The type in which values are given and taken."""
        return self.stored.newbyteorder("=")

    def ncattrs(self) -> list[str]:
        """The names of its attributes."""
        return list(self.attrs)

    def getncattr(self, name: str) -> float:
        """One of its attributes."""
        return self.attrs[name]

    def _mapped(self, mode: Literal["r", "r+"]) -> np.ndarray:
        return np.memmap(self.path, self.stored, mode, self.offset, self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self._mapped("r")[index], self.dtype)

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._mapped("r+")[index] = values


@dataclass(frozen=True)
class Meta:
    """What a meta file says. `spans` run from the slowest dimension to the fastest, which is x."""

    path: Path
    spans: tuple[Span, ...]
    dtype: np.dtype
    records: int
    names: tuple[str, ...]
    time: float | None
    missing: float | None

    @property
    def tile(self) -> Tile:
        """The data file's place in the domain."""
        y, x = self.spans[-2]._replace(axis="y"), self.spans[-1]._replace(axis="x")
        return Tile(self.path.with_suffix(".data"), {"Y": y, "Yg": y, "X": x, "Xg": x})

    @property
    def contents(self) -> dict[str, object]:
        """All that the tiles of one domain must agree in."""
        return {
            "sizes": [span.size for span in self.spans],
            "precision": self.dtype.name,
            "records": self.records,
            "fields": self.names,
            "time": self.time,
        }

    @property
    def _record(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.spans)

    def fields(self, data: Path) -> dict[str, BinaryField]:
        """The fields in the file `data`, which is this one's data file or a copy of it."""
        self._require_size(data)
        fields, offset = {}, 0
        attrs = {} if self.missing is None else {"missing_value": self.missing}
        for name, outer in self._outer_sizes().items():
            vertical = "Zl" if _TOP_FACES.fullmatch(name) else "Z"
            sizes = {vertical if dim == "Z" else dim: size for dim, size in outer.items()}
            sizes["Yg" if _SOUTH_FACES.fullmatch(name) else "Y"] = self._record[-2]
            sizes["Xg" if _WEST_FACES.fullmatch(name) else "X"] = self._record[-1]
            dims, shape = tuple(sizes), tuple(sizes.values())
            fields[name] = BinaryField(
                data.absolute(), name, dims, shape, self.dtype, offset, attrs
            )
            offset += math.prod(shape) * self.dtype.itemsize
        return fields

    def _outer_sizes(self) -> dict[str, dict[str, int]]:
        """For each field, the sizes of its dimensions before y and x."""
        levels = {"Z": self._record[0]} if len(self.spans) == 3 else {}
        if not self.names:
            if (name := self.path.name.partition(".")[0]) == "pickup":
                raise ValueError(
                    f"{self.path} has no fldList, so its records cannot be told apart. Run a "
                    "recent MITgcm for a step, and give the pickup that it writes."
                )
            return {name: ({"record": self.records} if self.records > 1 else {}) | levels}
        deep = [name for name in self.names if name not in _SURFACES]
        if not levels and deep and "EtaN" in self.names:
            count, left = divmod(self.records - len(self.names) + len(deep), len(deep))
            if count > 0 and not left and list(self.names[: len(deep)]) == deep:
                return {name: {"Z": count} if name in deep else {} for name in self.names}
        elif self.records == len(self.names):
            return dict.fromkeys(self.names, levels)
        raise ValueError(
            f"{self.path} has {self.records} records for the fields {listing(self.names)}, and "
            "does not tell how many belong to each. If it is as the model wrote it, leave it out, "
            "or in a run list it in model.carried."
        )

    def _require_size(self, data: Path) -> None:
        needed = self.records * math.prod(self._record) * self.dtype.itemsize
        if (size := data.stat().st_size) == needed:
            return
        other = next(name for name, dtype in _TYPES.items() if dtype != self.dtype)
        fits = size * self.dtype.itemsize == needed * _TYPES[other].itemsize
        raise ValueError(
            f"{data} is {'cut short' if size < needed else 'too long'}: its .meta describes "
            f"{needed:,} bytes of {self.dtype.name}, but it holds {size:,}"
            + f", as it would in {other}" * fits
            + ". Fetch or write both files again."
        )


def read_meta(path: Path) -> Meta:
    """Parse a meta file."""
    text = path.read_text(encoding="latin-1")
    entries = dict(re.findall(r"(\w+)\s*=\s*[\[{]([^\]}]*)[\]}]", text))

    def numbers(key: str) -> list[float]:
        return [float(word) for word in entries.get(key, "").replace(",", " ").split()]

    try:
        ends = np.array(numbers("dimList"), int).reshape(int(numbers("nDims")[0]), 3).tolist()
        spans = tuple(Span(first - 1, last, size) for size, first, last in reversed(ends))
        precision = entries.get("dataprec") or entries["format"]
        names = tuple(name.strip() for name in re.findall("'([^']*)'", entries.get("fldList", "")))
        times, missing = numbers("timeInterval"), numbers("missingValue")
        meta = Meta(
            path,
            spans,
            _TYPES[precision.strip(" '")],
            int(numbers("nrecords")[0]),
            names,
            float(np.mean(times)) if times else None,
            missing[0] if missing else None,
        )
        is_valid = len(spans) in (2, 3) and all(0 <= s.start < s.stop <= s.size for s in spans)
        is_valid &= len(set(names)) == int(numbers("nFlds")[0] if "nFlds" in text else len(names))
        is_folded = numbers("map2glob") not in ([], [0, 1])
    except (LookupError, ValueError):
        is_valid = is_folded = False
    if is_folded:
        raise ValueError(f"The tiles of {path} are laid out by faces, {FACES}")
    if not is_valid:
        raise ValueError(
            f"{path} is cut short or damaged: it must give a dimList of two or three dimensions, a "
            "dataprec of float32 or float64, nrecords, and as many names as nFlds. Fetch or write "
            "it again."
        )
    return meta


def open_binary(files: list[Path]) -> xr.Dataset:
    """Open the data files of one domain's tiles, or of a whole one, without reading values."""
    first, *others = metas = [read_meta(path.with_suffix(".meta")) for path in files]
    tiles = [(meta.tile.spans, meta.fields(path)) for meta, path in zip(metas, files, strict=True)]
    for meta in others:
        if odd := [key for key, value in meta.contents.items() if value != first.contents[key]]:
            raise ValueError(
                f"{meta.path} and {first.path} seem to be tiles of one domain, but differ in their "
                f"{' and '.join(odd)}. Give the tiles that the model wrote together."
            )
    variables: dict[Hashable, xr.Variable] = {}
    for name, field in tiles[0][1].items():
        parts = [(spans, fields[name]) for spans, fields in tiles]
        values = Mosaic(field.dimensions, parts, field.dtype, np.nan).lazy()
        variables[name] = xr.Variable(field.dimensions, values, field.attrs)
    if first.time is not None:
        variables["time"] = xr.Variable((), first.time, {"standard_name": "time", "units": "s"})
    data = xr.Dataset(variables, attrs={"source": SOURCE})
    data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    data.encoding["source"] = str(files[0].absolute())
    return data
