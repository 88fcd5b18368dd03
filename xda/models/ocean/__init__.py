"""A layered ocean, which stands in for the isopycnal model of Evensen's SST experiment."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.forecasting.forecaster import ArrayStep
from xda.forecasting.frame import Frame
from xda.kernels.random import Seed, Streams
from xda.keywords import is_number, require_unshadowed, whole_number
from xda.models.base import SteppedModel, fields_of
from xda.models.ocean import states

#: The grid step in km that the defaults below belong to, with its steps a day, A and κ.
_COARSE, _DAILY, _VISCOSITY, _DIFFUSIVITY = 200.0, 8, 1e5, 1e3


@dataclass(frozen=True)
class LayeredOcean(SteppedModel):
    """Wind-driven gyres in a basin of 4,000 × 4,800 km: a mixed layer over ten isopycnal ones.

    The state has ``thickness``, ``u`` and ``v`` for each layer, on a C-grid, and ``sst``. If it
    has ``temp``, that is kept at each layer's temperature, for profiles to be compared with.
    Time is in days, of which a year has 360. Day 15 is mid-January.

    Parameters
    ----------
    resolution : float, optional
        The grid step in km, which must divide 800. The time step is in proportion.
    air_noise, stress_noise : float, optional
        The standard deviations of each member's own weather, in K and N m⁻². It follows from
        `rng`, the member's label and the day. A state with no ``member`` has none.
    length_scale, time_scale : float, optional
        The weather's scales, in km and days, as in `xda.random_fields`.
    rng : int or numpy.random.Generator, optional
        The weather's seed.
    wind, heat_exchange, stirring : float, optional
        The amplitude of the mean stress in N m⁻², the heat flux for each kelvin between air and
        sea in W m⁻² K⁻¹, and the friction velocity in a calm in m s⁻¹.
    coriolis, beta : float, optional
        f at the southern wall in s⁻¹, and its gradient in m⁻¹ s⁻¹.
    viscosity, diffusivity : float, optional
        For momentum and thickness, in m² s⁻¹. By default 10⁵ and 10³ at 200 km, and in proportion.

    Raises
    ------
    ValueError
        If `resolution` does not fit the basin, or a number is not finite or has the wrong sign.
    TypeError
        If `rng` is neither a seed nor a Generator.

    Examples
    --------
    >>> import xda
    >>> model = xda.models.LayeredOcean.small()
    >>> ensemble = model.ensemble(model.initial_state(years=1), members=4, rng=0)
    >>> dict(model(ensemble, 375.0, 385.0)["thickness"].sizes)
    {'member': 4, 'layer': 11, 'y': 24, 'x': 20}
    """

    resolution: float = _COARSE
    _: KW_ONLY
    air_noise: float = 3.0
    stress_noise: float = 0.04
    length_scale: float = 1000.0
    time_scale: float = 3.0
    rng: Seed | None = 0
    wind: float = 0.08
    heat_exchange: float = 35.0
    stirring: float = 0.008
    coriolis: float = 5e-5
    beta: float = 1.6e-11
    viscosity: float | None = None
    diffusivity: float | None = None

    def __post_init__(self) -> None:
        require_unshadowed(self)
        object.__setattr__(self, "rng", Streams.from_rng(self.rng).seed)
        for name, value in fields_of(self, LayeredOcean).items():
            if name == "rng" or (value is None and name in ("viscosity", "diffusivity")):
                continue
            signed = name in ("wind", "coriolis", "beta")
            positive = name in ("resolution", "length_scale", "time_scale")
            if not (is_number(value) and np.isfinite(value)):
                raise ValueError(f"{name} is {value!r}. Give a finite number.")
            if not (signed or value > 0 or (value == 0 and not positive)):
                least = "above zero" if positive else "from zero up"
                raise ValueError(f"{name} is {value!r}. Give a number {least}.")
        if self.resolution > _COARSE or not math.isclose(n := 800 / self.resolution, round(n)):
            raise ValueError(
                f"A resolution of {self.resolution:g} km does not fit the basin. Give 800 divided "
                "by a whole number from 4 up, such as 200, 100, 50, 25 or 12.5."
            )
        if not (self.dt > 0 and math.isclose(1 / self.dt, round(1 / self.dt))):
            raise ValueError(f"dt is {self.dt:g} days. Give a step that divides a day.")

    @classmethod
    def small(cls, **options: Any) -> Self:
        """The coarse ocean: 20 × 24 cells of 200 km, with a step of three hours.

        Parameters
        ----------
        **options : dict
            The keywords of `LayeredOcean`.

        Returns
        -------
        LayeredOcean
            The model.

        Raises
        ------
        ValueError
            If an option is beyond its range.

        Examples
        --------
        >>> import xda
        >>> xda.models.LayeredOcean.small(wind=0.1).dt
        0.125
        """
        return cls(_COARSE, **options)

    @classmethod
    def large(cls, **options: Any) -> Self:
        """The fine ocean: 320 × 384 cells of 12.5 km.

        Parameters
        ----------
        **options : dict
            The keywords of `LayeredOcean`.

        Returns
        -------
        LayeredOcean
            The model.

        Raises
        ------
        ValueError
            If an option is beyond its range.

        Examples
        --------
        >>> import xda
        >>> xda.models.LayeredOcean.large().resolution
        12.5
        """
        return cls(12.5, **options)

    @property
    def dt(self) -> float:  # type: ignore[override]
        """The time step, in days."""
        return 1 / math.ceil(_DAILY * _COARSE / self.resolution - 1e-9)

    @property
    def bounds(self) -> dict[str, tuple[xr.DataArray, None]]:
        """The ``bounds=`` for an analysis: no negative thickness, and a mixed layer of 20 m."""
        return {"thickness": (states.least_thickness(), None)}

    def at_rest(self) -> xr.Dataset:
        """The ocean at rest on day 0: level layers with no flow.

        Returns
        -------
        xarray.Dataset
            One state.

        Examples
        --------
        >>> import xda
        >>> float(abs(xda.models.LayeredOcean.small().at_rest()["u"]).max())
        0.0
        """
        return states.at_rest(self.resolution)

    def initial_state(self, rng: Seed | None = None, *, years: int = 10) -> xr.Dataset:
        """The state in mid-January, after a spin-up from rest.

        The spin-up is always at 200 km, and is interpolated to a finer grid.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            It has no effect, since nothing in this state is random.
        years : int, optional
            The length of the spin-up.

        Returns
        -------
        xarray.Dataset
            One state.

        Raises
        ------
        ValueError
            If `years` is not a whole number from 0 up.

        Examples
        --------
        >>> import xda
        >>> float(xda.models.LayeredOcean.small().initial_state(years=0)["time"])
        15.0
        """
        whole_number("years", years, 0)
        coarse = self
        if self.resolution != _COARSE:
            coarse = replace(self, resolution=_COARSE, viscosity=None, diffusivity=None)
        spun_up = coarse(coarse.at_rest(), 0.0, 360.0 * years + 15)
        return states.interpolated(spun_up, self.at_rest())

    def ensemble(self, state: xr.Dataset, members: int, *, rng: Seed | None = None) -> xr.Dataset:
        """Make an ensemble by moving the interfaces of `state`. It is lazy if `state` is.

        Each interface moves by a smooth random field, whose standard deviation is a tenth of its
        depth, up to 50 m.

        Parameters
        ----------
        state : xarray.Dataset
            One state of this model.
        members : int
            How many to make.
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.

        Returns
        -------
        xarray.Dataset
            The ensemble, along ``member``.

        Raises
        ------
        ValueError
            If `members` is not a whole number above zero.
        TypeError
            If `rng` is neither a seed nor a Generator.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.LayeredOcean.small()
        >>> model.ensemble(model.at_rest(), members=4, rng=0).sizes["member"]
        4
        """
        return states.with_perturbed_interfaces(state, members, rng)

    def imbalance(self, state: xr.Dataset | xr.DataTree) -> xr.DataArray:
        """How fast the flow moves the deepest interface, in m a day, as a root mean square.

        Balanced flow barely diverges, so this measures the gravity waves.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataTree
            States, or a group of a run.

        Returns
        -------
        xarray.DataArray
            One for each member and time.

        Raises
        ------
        KeyError
            If ``thickness``, ``u`` or ``v`` is lacking.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.LayeredOcean.small()
        >>> float(model.imbalance(model.at_rest()))
        0.0
        """
        return states.heaving(state, self.resolution)

    @property
    def _members_differ(self) -> bool:  # type: ignore[override]
        return bool(self.air_noise or self.stress_noise) and self._own("tendency") is None

    def _bind(self, frame: Frame) -> ArrayStep:
        from xda.models.ocean.stepping import Physics, Stepper

        scale = self.resolution / _COARSE
        viscosity = scale * _VISCOSITY if self.viscosity is None else self.viscosity
        diffusivity = scale * _DIFFUSIVITY if self.diffusivity is None else self.diffusivity
        assert isinstance(self.rng, int)
        physics = Physics(
            self.resolution,
            self.dt,
            self.coriolis,
            self.beta,
            viscosity,
            diffusivity,
            climate=(self.wind, self.heat_exchange, self.stirring),
            noise=[self.stress_noise, self.stress_noise, self.air_noise],
            weather=(self.length_scale, self.time_scale, self.rng),
        )
        return Stepper(physics, frame)
