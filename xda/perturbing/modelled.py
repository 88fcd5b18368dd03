"""Random fields that have the covariance of a model, such as `xda.Matern`."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xda import kernels
from xda.covariances.domain import Domain
from xda.covariances.models import Covariance, terms_of
from xda.grids.detect.layout import Geometry
from xda.grids.fields import real_cells
from xda.kernels.random import Streams

if TYPE_CHECKING:
    from xda.kernels.covariance.vecchia import Field


class ModelledField:
    """Noise for one variable, with a model's covariance and a mean of zero.

    Levels whose depths vary are taken at those of the first member.
    """

    def __init__(self, geometry: Geometry, name: Hashable, model: object) -> None:
        if not isinstance(model, Covariance):
            raise ValueError(
                "'auto' fits a covariance to observations, and random fields have none. Give an "
                "xda.Matern, or the coordinate 'covariance' of an analysis that fitted one."
            )
        self._model, self._domain = model, Domain.of(geometry, name, model)
        first = {geometry.member: 0}
        terms = {n: geometry.variables[n].isel(first, "ignore") for n in self._domain.depth_terms}
        self._terms = {name: term.values for name, term in terms.items()}
        sizes, real = geometry.sizes_of(name), real_cells(None, geometry, name)
        self._real = np.broadcast_to(
            True if real is None else real.set_dims(sizes).values, [*sizes.values()]
        )

    @cached_property
    def _fields(self) -> list[Field]:
        domain, model = self._domain, self._model
        sites = domain.sites(model, domain.cells(domain.labels(self._terms), self._real))
        terms, directions = range(len(terms_of(model))), domain.directions(model)
        domain.require_room(sites, directions)
        return [kernels.covariance.vecchia.Field.of(sites, term, directions) for term in terms]

    def draw(self, streams: Streams, purpose: str, members: range) -> np.ndarray:
        """Draw noise (members, ...). A member's noise does not depend on which others are drawn."""
        noise = np.zeros((len(members), *self._real.shape))
        for row, member in zip(noise, members, strict=True):
            generator = streams.generator(purpose, member)
            row[self._real] = sum(field.draw(generator) for field in self._fields)
        return noise
