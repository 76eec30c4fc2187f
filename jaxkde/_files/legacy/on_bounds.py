"""The mixtures of formats 3 and 4, which have no strips, and a rule on each bound itself.

Both transforms run to infinity there, so a correlated Gaussian gives either no density or an
infinite one. A bound has no mass, so its value is free to choose: it is the fitted margin's there,
times the other axes' conditional a little inside.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._data.frame import Frame
from jaxkde._files.legacy.mass_cells import WIDTH, AxesWithCells
from jaxkde._models.interface import integrals
from jaxkde._models.interface.integrals import Probability
from jaxkde._models.interface.model import Model
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.model import Mixture
from jaxkde._numerics import normal
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.unit import Unit, moved_inside

# A mixture is level in this outermost part of a cell on a bound, so that it has a highest point.
_SLIVER = WIDTH / 64


def _has_cells(axes: Axes) -> Bool[Array, "d 2"]:
    """Return which bounds have a point mass' narrow cell, where the density is the mixture's."""
    return (
        axes.has_cells if isinstance(axes, AxesWithCells) else jnp.zeros_like(axes.link.open, bool)
    )


def _slivers(axes: Axes) -> Float[Array, "d 2"]:
    return _SLIVER * jax.vmap(transforms.scales)(axes.link) * _has_cells(axes)


def _log_factor(axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    """Return the log ratio of the density at the points to the mixture's at their insets.

    The `axes` are the last ones of the `gaussians`, which no condition has changed.
    """
    count, plain = len(at.u), (axes.link.open == 0) & ~_has_cells(axes)
    on_bounds = (jnp.stack(at, axis=1) <= 0) & plain[..., None]

    def of_axis(axis: Axes, means: Array, roots: Array) -> Float[Array, "2"]:
        # An open side has no bound, and its centre stands in.
        distances = jnp.where(axis.link.open > 0, jnp.stack(axis.link.centre), 0)
        bounds = Unit(distances, 1 - distances).mirror_where(jnp.array([False, True]))
        z, log_jacobians = transforms.of_axis(axis, Place(transforms.off_bounds(axis, bounds)))
        variances = (roots**2).sum(axis=0)
        logs = (
            normal.LOG_PEAK - ((z.T[..., None] - means) ** 2 / variances + jnp.log(variances)) / 2
        )
        return axis.forward(bounds)[1] - gaussians.log_total(logs + log_jacobians.T[..., None])

    def factors() -> Array:
        each = jax.vmap(of_axis)(axes, gaussians.means[-count:], gaussians.roots[-count:])
        return jnp.where(on_bounds, each[..., None], 0).sum(axis=(0, 1))

    return shortcut_if(~on_bounds.any(), lambda: jnp.zeros_like(at.u[0]), factors)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixtureWithoutStrips(Mixture):
    """Its strips have no width."""

    @classmethod
    def of(cls, mixture: Mixture) -> "MixtureWithoutStrips":
        return cls(mixture.margins, mixture.gaussians, mixture.parent)

    @property
    def nearest(self) -> Float[Array, "d 2"]:
        return jnp.where(_has_cells(self.axes), _slivers(self.axes), super().nearest)

    def _levelled(self, at: Unit) -> Unit:
        """Return points of the first axes, with any in a cell's outermost sliver at its edge."""
        u, v = _slivers(self.axes.take(slice(len(at.u)))).T[..., None]
        return moved_inside(at, (u, v), ((at.u > 0) & (at.u < u), (at.v > 0) & (at.v < v)))

    def in_strips(self, frame: Frame, at: Unit, plain: Callable[[Unit], Array]) -> Array:
        at = self._levelled(frame.snapped(at))
        return plain(at) + _log_factor(self.axes, (self.parent or self).gaussians, at)

    def grid_pdf(self, axes: Sequence[Unit], frame: Frame) -> Array:
        return Model.grid_pdf(self, axes, frame)

    def given_first(self, at: Unit | None) -> Mixture:
        return super().given_first(at and self._levelled(at))

    def with_probability(self, use: Callable[[Probability], Array], dtype: np.dtype) -> Array:
        """Return what those formats counted, from quasi-random points on the margins' cube."""
        if self.dimension == 1:
            return super().with_probability(use, dtype)
        at, weights = self.nodes(integrals.POINTS, dtype)
        counted = integrals.counted(self.box_to_margins(self.to_box(at)), weights, self.row_mesh)
        return use(integrals.through(self.box_to_margins, counted))
