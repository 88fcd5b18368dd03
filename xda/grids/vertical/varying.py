"""Levels whose depth differs from column to column, and perhaps from member to member."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.grids.horizontal.grid import Grid
from xda.grids.vertical.levels import NEAR_SURFACE_M, Vertical, depth_from_air_pressure


def _ocean_s(t: SimpleNamespace) -> np.ndarray:
    surface = np.sinh(t.a * t.s) / np.sinh(t.a)
    bottom = np.tanh(t.a * (t.s + 0.5)) / (2 * np.tanh(t.a / 2)) - 0.5
    # As a goes to zero, both parts tend to s.
    stretching = np.where(t.a == 0, t.s, (1 - t.b) * surface + t.b * bottom)
    return t.eta * (1 + t.s) + t.depth_c * t.s + (t.depth - t.depth_c) * stretching


def _ocean_s_g1(t: SimpleNamespace) -> np.ndarray:
    at_rest = t.depth_c * t.s + (t.depth - t.depth_c) * t.c
    return at_rest + t.eta * (1 + at_rest / t.depth)


def _ocean_s_g2(t: SimpleNamespace) -> np.ndarray:
    return t.eta + (t.eta + t.depth) * (t.depth_c * t.s + t.depth * t.c) / (t.depth_c + t.depth)


def _ocean_sigma_z(t: SimpleNamespace) -> np.ndarray:
    height = t.eta + t.sigma * (np.minimum(t.depth_c, t.depth) + t.eta)
    return np.where(_is_z_level(t), t.zlev, height)


def _is_z_level(t: SimpleNamespace) -> np.ndarray:
    """Which levels are z levels, and not sigma: by missing values or, before CF 1.9, by nsigma."""
    nsigma = np.max(t.nsigma)
    counted = np.arange(np.broadcast(t.sigma, t.zlev).shape[-1]) >= nsigma
    rules = [np.isnan(t.sigma)] if np.isnan(t.sigma).any() or not nsigma else []
    rules += [~np.isnan(t.zlev)] if np.isnan(t.zlev).any() else []
    for is_z in rules + ([counted, counted[::-1]] if nsigma else []):
        steps = np.diff(np.where(is_z, t.zlev, t.sigma * t.depth_c))
        steps = steps[np.broadcast_to(np.isfinite(t.depth_c), steps.shape)]
        if (steps > 0).all() or (steps < 0).all():
            return is_z
    raise ValueError(
        "The ocean_sigma_z_coordinate does not tell its sigma levels from its z levels. Set sigma "
        "to NaN on the z levels, or give the right nsigma in its formula_terms."
    )


#: Appendix D of the CF conventions: the terms, and the height or pressure that they give. These
#: are not cf-xarray's, whose ocean_s_coordinate and ocean_s_coordinate_g1 depart from it.
FORMULAS: dict[str, tuple[str, Callable[[SimpleNamespace], np.ndarray]]] = {
    "ocean_sigma_coordinate": ("sigma eta depth", lambda t: t.eta + t.sigma * (t.depth + t.eta)),
    "ocean_s_coordinate": ("s eta depth a b depth_c", _ocean_s),
    "ocean_s_coordinate_g1": ("s c eta depth depth_c", _ocean_s_g1),
    "ocean_s_coordinate_g2": ("s c eta depth depth_c", _ocean_s_g2),
    "ocean_sigma_z_coordinate": ("sigma eta depth depth_c zlev nsigma", _ocean_sigma_z),
    "atmosphere_ln_pressure_coordinate": ("p0 lev", lambda t: t.p0 * np.exp(-t.lev)),
    "atmosphere_sigma_coordinate": ("sigma ps ptop", lambda t: t.ptop + t.sigma * (t.ps - t.ptop)),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        "a p0 ap b ps",
        lambda t: t.a * t.p0 + t.ap + t.b * t.ps,
    ),
    "atmosphere_hybrid_height_coordinate": ("a b orog", lambda t: t.a + t.b * t.orog),
    "atmosphere_sleve_coordinate": (
        "a b1 b2 ztop zsurf1 zsurf2",
        lambda t: t.a * t.ztop + t.b1 * t.zsurf1 + t.b2 * t.zsurf2,
    ),
}
# FVCOM's sigma, which differs from node to node.
FORMULAS["ocean_sigma/general_coordinate"] = FORMULAS["ocean_sigma_coordinate"]
#: Formula terms that may be left out, and then count as zero. CF allows that of any term, but
#: without one of the others the levels are nonsense.
_OPTIONAL = {"eta", "ptop", "b2", "zsurf2", "nsigma"}
#: A layer is empty if it is thinner than both this many metres and this share of its column.
_EMPTY_M, _EMPTY_SHARE = 0.01, 1e-4


def is_thickness(name: Hashable, attrs: Mapping[Hashable, object]) -> bool:
    """Whether a variable is a layer thickness: by CF, or as MPAS and MOM6 call theirs."""
    if "standard_name" in attrs:
        return bool(attrs["standard_name"] == "cell_thickness")
    return name == "layerThickness" or str(attrs.get("long_name")).lower() == "layer thickness"


def formula_terms(variable: xr.Variable) -> dict[str, str] | None:
    """The variable's name for each term of a parametric coordinate. None for other coordinates."""
    text = variable.attrs.get("formula_terms", variable.encoding.get("formula_terms"))
    if text is None and variable.attrs.keys() >= {"A_var", "B_var"}:
        # The NCAR convention that came before CF.
        named = {term: variable.attrs.get(f"{term}_var") for term in ("A", "B", "P0", "PS")}
        return {term.lower(): str(name) for term, name in named.items() if name}
    if text is None or variable.attrs.get("standard_name") not in FORMULAS:
        return None
    used = FORMULAS[variable.attrs["standard_name"]][0].split()
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", str(text))
    return {term.lower(): name for term, name in pairs if term.lower() in used}


def omitted_terms(rule: str, terms: Mapping[str, str]) -> list[str]:
    """The terms that a formula cannot do without, and that are not among `terms`."""
    needed = [term for term in FORMULAS[rule][0].split() if term not in _OPTIONAL]
    if "ap" in needed:
        either = ("a", "p0") if "ap" in terms else ("ap",)
        needed = [term for term in needed if term not in either]
    return [term for term in needed if term not in terms]


class Term(NamedTuple):
    """A variable that depths are worked out from. `scale` brings it to metres or pascals.

    `level` is its vertical dimension, if it lies between the levels that it is a term of.
    """

    name: Hashable
    sizes: dict[Hashable, int]
    grid: Grid | None
    scale: float
    level: Hashable | None = None


class Depths(NamedTuple):
    """The depths of the levels in some columns, as `interpolate_profiles` takes them.

    Attributes
    ----------
    centre, empty, reach : (members, columns, levels)
    ceiling : (members, columns)
    """

    centre: np.ndarray
    empty: np.ndarray
    reach: np.ndarray
    ceiling: np.ndarray


@dataclass(frozen=True, eq=False)
class Varying(Vertical):
    """Levels whose depths follow from other variables.

    Attributes
    ----------
    rule
        ``"thickness"``, a key of `FORMULAS`, or the quantity that one term holds for every cell:
        ``"depth"``, ``"height"`` or ``"air pressure"``.
    terms
        With ``"eta"``, the height of the sea surface, depths count from that.
    upward
        Whether the levels are listed from the bottom up.
    """

    rule: str
    terms: dict[str, Term]
    upward: bool = False

    @property
    def kind(self) -> str:  # type: ignore[override]
        """A description of the levels: their rule, and the variables that it uses."""
        names = ", ".join(repr(term.name) for term in self.terms.values())
        return f"{self.rule} from {names}"

    @cached_property
    def depths(self) -> np.ndarray:
        """Each level's rank from the top."""
        return np.arange(self.labels.size, dtype=float)[:: -1 if self.upward else 1]

    def resolve(self, terms: dict[str, np.ndarray]) -> Depths:
        """Compute the depths from the values (members, columns, levels or 1) of each term."""
        if self.rule == "thickness":
            order = slice(None, None, -1 if self.upward else 1)
            thickness = np.fmax(terms["thickness"], 0)
            base = np.cumsum(thickness[..., order], axis=-1)[..., order]
            thin = np.minimum(_EMPTY_M, _EMPTY_SHARE * base.max(axis=-1, keepdims=True))
            return Depths(base - thickness / 2, thickness <= thin, base, np.zeros(base.shape[:-1]))
        if self.rule in FORMULAS:
            names, formula = FORMULAS[self.rule]
            # CF counts a term that is not listed as zero.
            with np.errstate(invalid="ignore", divide="ignore"):
                found = formula(SimpleNamespace(**dict.fromkeys(names.split(), 0.0) | terms))
        else:
            found = terms[self.rule]
        if units_of(self.rule) == "Pa":
            centre = depth_from_air_pressure(found)
        else:
            centre = found if self.rule == "depth" else -found
        if "eta" in terms:
            centre = centre + terms["eta"]
        if not self.rule.startswith("ocean"):
            return Depths(centre, np.isnan(centre), centre, _ceiling(centre, 0.0))
        floor = np.broadcast_to(terms["depth"] + terms.get("eta", 0.0), centre.shape)
        empty = ~(centre <= floor + 1e-6 * abs(floor))
        if self.rule == "ocean_sigma_z_coordinate":
            return Depths(centre, empty, floor, np.zeros(centre.shape[:-1]))
        # A file may hold only some of the levels, and then its ends stand for nothing beyond them.
        height = floor - centre
        to_floor = _ceiling(height, floor[..., 0])[..., None] <= 0
        ceiling = np.maximum(_ceiling(centre, floor[..., 0]), 0)
        return Depths(centre, empty, np.where(to_floor, floor, centre), ceiling)


def _ceiling(centre: np.ndarray, column: np.ndarray | float) -> np.ndarray:
    """The least depth that some levels stand for: 0 if the top one is at the surface, else its own.

    A level at the surface is no deeper than it is far from the next. If there is no next, it is in
    the top twentieth of the `column`, or is the middle of all of it.
    """
    top = np.fmin.reduce(centre, axis=-1)
    if centre.shape[-1] > 1:
        below = np.where(centre > top[..., None], centre, np.inf)
        step = np.fmin.reduce(below, axis=-1) - top
    else:
        step = np.where(np.isclose(2 * top, column), np.inf, 0.05 * column)
    return np.where((top >= 0) & (top <= np.fmax(NEAR_SURFACE_M, 1.001 * step)), 0, top)


def units_of(rule: str) -> str:
    """The units of a rule's terms, where they have any."""
    return "Pa" if "pressure" in rule or rule == "atmosphere_sigma_coordinate" else "m"
