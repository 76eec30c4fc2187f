"""A density on the unit cube, taken back through a map: `f(x) = g(T(x)) |det T'(x)|`.

`g` is a kernel sum beside the uniform density. This file has what holds for any map `T`.
`on_margins.py` and `joint.py` add what is particular to theirs.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._backend.loops import map_axes
from jaxkde._data.frame import Frame
from jaxkde._data.sample import Sample
from jaxkde._models.interface import integrals
from jaxkde._models.interface.fitted import FittedModel, replace_each
from jaxkde._models.interface.integrals import Probability
from jaxkde._models.interface.model import Index, Model
from jaxkde._models.interface.settings import Settings
from jaxkde._models.maps.axes import Axes, without_extremes
from jaxkde._models.maps.fitting import off_bounds
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.map import Map
from jaxkde._models.maps.margins import Margins
from jaxkde._models.transformed import moments
from jaxkde._models.transformed.cube import Cube
from jaxkde._numerics.tensor import pooled_moments
from jaxkde._numerics.unit import Unit, safe_sqrt

Warp = TypeVar("Warp", bound=Map)


@dataclass(frozen=True)
class Transformed(FittedModel, Generic[Warp]):
    """The model of a density on the cube behind a warp, by the change of variables."""

    warp: Warp
    cube: Cube

    @property
    @abstractmethod
    def margins(self) -> Margins:
        """The margins that the warp is built on."""

    @property
    def mixes_axes(self) -> bool:
        """Whether the image of a box on the cube is no box."""
        return self.dimension > 1

    def box_to_margins(self, box: Unit) -> Unit:
        """Return points of the warp's box as points of the margins' cube."""
        return box

    @property
    def dimension(self) -> int:
        return len(self.margins.axes.size)

    @property
    def row_mesh(self) -> RowMesh:
        return self.margins.row_mesh

    def to_box(self, at: Unit) -> Unit:
        return self.warp.to_box(at)

    def from_box(self, on_box: Unit) -> Unit:
        return self.warp.from_box(on_box)

    def _on_cube(self, on_box: Unit) -> Unit:
        return self.warp.triangular(on_box, False)

    def _off_cube(self, at: Unit) -> Unit:
        return self.warp.triangular(at, True)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        at, log_jacobian = self.warp.forward(at)
        return self.cube.log_pdf(at) + log_jacobian

    def log_jacobian(self, at: Unit) -> Float[Array, " m"]:
        return self.warp.forward(at)[1]

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """Return the warp's map and the cube's own, composed. Both are triangular."""
        if inverse:
            return self._off_cube(self.cube.rosenblatt(given, True))
        return self.cube.rosenblatt(self._on_cube(given), False)

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        return self.warp.inverse(self.cube.points(uniforms))

    def nodes(self, count: int, dtype: np.dtype) -> tuple[Unit, Float[Array, " count"]]:
        at, weights = self.cube.nodes(self.dimension, count)
        return self.warp.inverse(at), weights

    def with_probability(self, use: Callable[[Probability], Array], dtype: np.dtype) -> Array:
        if not self.mixes_axes:
            return self.cube.with_probability(
                lambda own: use(integrals.through(self._on_cube, own))
            )
        at, weights = self.cube.nodes(self.dimension, integrals.POINTS)
        counted = integrals.counted(self.box_to_margins(self._off_cube(at)), weights, self.row_mesh)
        return use(integrals.through(self.box_to_margins, counted))

    def mass_above(self, box: Unit) -> Float[Array, " m"]:
        return self.cube.mass_above(self._on_cube(box))

    def moments(self, dtype: np.dtype) -> tuple[Unit, Float[Array, "d d"]]:
        axes = self.margins.axes
        offsets = partial(map_axes, Link.offsets, axes.link)
        if self.mixes_axes:
            at, weights = self.nodes(integrals.POINTS, dtype)
            mean, covariance = pooled_moments(offsets(at), weights)
        else:
            mean, covariance = moments.product_moments(
                self.cube, lambda at: offsets(self.warp.inverse(at)), axes.size
            )
        return axes.link.centre.shift(mean).take((..., None)), covariance

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        """Return the relative standard error of the kernels and the warp together."""
        variance, resolved = self.cube.log_variance(self.warp.forward(at)[0])
        return safe_sqrt(variance + self.warp.log_variance(at, resolved))

    def is_far(self, fixed: Index, at: Unit, log_density: Array | None) -> Bool[Array, "j m"]:
        return jax.vmap(Axes.is_far)(self.margins.axes.take(fixed), at)

    def simplified(self) -> Model:
        return replace(self, cube=self.cube.simplified())

    def marginal(self, kept: Index, settings: Settings) -> FittedModel:
        """Return the exact marginal, which a warp that mixes its axes has for the first alone."""
        return replace(self, warp=self.warp.marginal(kept), cube=self.cube.marginal(kept, settings))

    def conditional(self, kept: Index, fixed: Index, at: Unit, settings: Settings) -> FittedModel:
        """Return the exact conditional. A warp that mixes its axes has it given the first alone."""
        locate = partial(self.warp.fixed_on_cube, fixed, at)
        cube = self.cube.conditional(kept, fixed, locate, settings.description)
        return replace(self, warp=self.warp.conditional(kept, at), cube=cube)

    def left_out_log_pdf(self, frame: Frame) -> Float[Array, " n"]:
        """Return the kernels' part without each row's own, beside the warp as it is.

        A margin has few parameters, on which one row has little say.
        """
        warp_alone = replace(self, cube=self.cube._replace(kernels=None)).simplified()
        return self.cube.left_out_log_pdf(_log_pdf_in(warp_alone, frame, self.fitted_rows()[0]))

    def compact(self, min_rows: int) -> Self:
        cube, warp = self.cube.simplified(), self.warp
        if min_rows > 1:
            warp = replace_each(Axes, without_extremes, warp)
        kernels = cube.kernels and cube.kernels.compact(min_rows)
        return replace(self, warp=warp, cube=cube._replace(kernels=kernels))


_log_pdf_in = compiled(Model.log_pdf_in)


@partial(compiled, static="from_cube")
def in_frame(warp: Map, at: Unit, from_cube: bool) -> Unit:
    """Return points of the warp's box, or of its cube, in the data's frame."""
    return warp.inverse(at) if from_cube else warp.from_box(at)


@compiled
def on_cube(warp: Map, sample: Sample) -> Sample:
    """Return rows of the warp's box on its cube, and off the cube's sides."""
    return sample._replace(at=off_bounds(warp.triangular(sample.at, False)))
