"""A Dataset while it is being labelled, with the grid files that it draws on."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xda.grids.detect.placing import same_throughout
from xda.grids.detect.roles import find_member_dim, role_of_name
from xda.grids.fields import SETTING
from xda.messages import keyword, listing
from xda.model_files.profiles.schema import Names, Profile

#: Attributes that labelling adds: on a variable, the names of those that the profile set; on the
#: Dataset, the profile's name and its warnings.
LABELLED, MODEL, DOUBTS = "xda_labelled", "xda_model", "xda_doubts"
Dims = tuple[Hashable, ...]


def set_labels(variable: xr.Variable, labels: Mapping[str, object]) -> None:
    """Set a variable's attributes, and list the changed ones in ``xda_labelled``."""
    new = {k: v for k, v in labels.items() if not np.array_equal(variable.attrs.get(k), v)}  # type: ignore[arg-type]
    if new:
        noted = dict.fromkeys([*str(variable.attrs.get(LABELLED, "")).split(), *new])
        variable.attrs = {**variable.attrs, **new, LABELLED: " ".join(noted)}
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in new}


def renamed(data: xr.Dataset, profile: Profile) -> xr.Dataset:
    """Rename, in a shallow copy, the arrays that clash with the name of one of their dimensions."""
    names = {
        old: new
        for old, new in profile.rename.items()
        if old in data.variables and data.variables[old].dims != (old,)
    }
    if not names:
        return data.copy()
    variables = {names.get(str(name), name): v for name, v in data.variables.items()}
    result = xr.Dataset(variables, attrs=data.attrs).copy()
    result.encoding = data.encoding
    return result.set_coords([names.get(str(name), name) for name in data.coords])


class LabelledDraft:
    """A Dataset's variables while a profile labels them in place, and the warnings that arise."""

    def __init__(
        self,
        data: xr.Dataset,
        grids: Sequence[xr.Dataset],
        profile: Profile,
        *,
        reads_fields: bool = True,
    ) -> None:
        self.data, self.profile = renamed(data, profile), profile
        #: Whether a little of a field may be read, to see if it stores its land as numbers.
        self.reads_fields = reads_fields
        self.grids = [renamed(grid, profile) for grid in grids]
        self.member = find_member_dim(data)
        self.variables = dict(self.data.variables)
        self.coords = set(self.data.coords)
        self.doubts: list[str] = []
        #: Whether anything was taken from the grids.
        self.served = False
        self._added: dict[tuple[Hashable, Dims], Hashable] = {}

    @property
    def fields(self) -> list[Hashable]:
        """The floating-point data variables."""
        variables = self.variables.items()
        return [name for name, v in variables if name not in self.coords and v.dtype.kind == "f"]

    def find(self, names: Names) -> tuple[Hashable, xr.Variable, xr.Dataset | None] | None:
        """Find the first of `names` in the grids, or else in the state: name, variable, grid."""
        for pattern in names:
            for grid in (*self.grids, None):
                variables = self.variables if grid is None else grid.variables
                for name in Names([pattern]).among(variables):
                    self.served |= grid is not None
                    return name, variables[name], grid
        return None

    def static(self, name: Hashable, variable: xr.Variable) -> xr.Variable:
        """Load a variable that is the same for all members and times, without those dimensions."""
        variable = variable.to_base_variable()
        for dim in variable.dims:
            if dim == self.member or str(dim).lower() == "t" or role_of_name(dim) == "time":
                variable = same_throughout(variable, dim, f"The grid's {name!r}")
        return xr.Variable(variable.dims, variable.values, variable.attrs)

    def fit(
        self, name: Hashable, variable: xr.Variable, dims: Dims, grid: xr.Dataset | None
    ) -> xr.Variable:
        """Put a grid's variable on the state's `dims`, which the grid may call otherwise."""
        shared = [dim for dim in variable.dims if dim in dims]
        free = iter(dim for dim in dims if dim not in shared)
        ours = [dim if dim in shared else next(free, None) for dim in variable.dims]
        sizes = {dim: self.data.sizes[dim] for dim in dims}
        if [sizes.get(dim) for dim in ours] != list(variable.shape) or len(ours) != len(dims):
            raise ValueError(
                f"The grid's {name!r} has the sizes {dict(variable.sizes)}, but the state has "
                f"{sizes}. Give the grid of these files, or select the same part of both."
            )
        for theirs, dim in zip(variable.dims, ours, strict=True):
            if grid is not None and "vertical" not in map(role_of_name, (dim, theirs)):
                _require_same_axis(dim, self.data, theirs, grid)
        return xr.Variable(ours, variable.data, variable.attrs).transpose(*dims)

    def add(self, name: Hashable, variable: xr.Variable, **labels: object) -> Hashable:
        """Add a coordinate and return its name, which is lengthened if `name` is taken."""
        key = (name, variable.dims)
        if key not in self._added:
            old = self.variables.get(name)
            if old is not None and not (
                set(variable.dims) <= set(old.dims) and name not in self._added.values()
            ):
                name = "_".join(
                    map(str, [name, *(d for d in variable.dims if d not in old.dims)][:2])
                )
            self._added[key] = name
            self.variables[name] = variable.copy(deep=False)
            self.coords.add(name)
            set_labels(self.variables[name], labels)
        return self._added[key]

    def doubt(self, problem: str, names: Sequence[Hashable]) -> None:
        """Record a warning that the grid file is needed. `names` fill the {} in `problem`."""
        remedy = "The grid that was given lacks that. Give" if self.grids else "Give"
        self.doubts.append(
            f"In these {self.profile.name} files, {problem.format(listing(names, 4))}. {remedy} "
            f"{self.profile.grid} as {keyword('grid')}."
        )

    def dataset(self) -> xr.Dataset:
        """Build the labelled Dataset."""
        attrs = {key: value for key, value in self.data.attrs.items() if key != DOUBTS}
        attrs |= {MODEL: self.profile.name}
        attrs |= {DOUBTS: "\n".join(self.doubts)} if self.doubts else {}
        # Recorded settings come last, so that the fields are the first that a user sees.
        last = sorted(self.variables.items(), key=lambda entry: SETTING in entry[1].attrs)
        result = xr.Dataset(dict(last), attrs=attrs)
        result.encoding = self.data.encoding
        return result.set_coords([name for name in self.variables if name in self.coords])


def _require_same_axis(dim: Hashable, data: xr.Dataset, theirs: Hashable, grid: xr.Dataset) -> None:
    if dim not in data.indexes or theirs not in grid.indexes:
        return
    one, other = data[dim].values, grid[theirs].values
    if one.dtype.kind == other.dtype.kind == "f":
        slack = 1e-5 * abs(one).max() + 0.01 * abs(np.diff(one)).min(initial=np.ptp(one))
        if not np.allclose(one, other, 0, slack):
            raise ValueError(
                f"The state's {dim!r} runs from {one[0]:g} to {one[-1]:g}, and the grid's "
                f"{theirs!r} from {other[0]:g} to {other[-1]:g}, with other values. Give the grid "
                "of these files, or select the same part of both."
            )
