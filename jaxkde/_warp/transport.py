"""A map from the data's frame to a cube, by way of a box as a `Model` has one."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._jax.devices import RowMesh
from jaxkde._jax.loops import fold_axes
from jaxkde._math.unit import Unit
from jaxkde._warp.axes import Axes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transport:
    """The map of `warp="margins"`, which sends each axis through its margin's cdf.

    Its box and its cube are both the margins' cube. A joint warp overrides what differs.
    """

    axes: Axes
    row_mesh: RowMesh
    joint = False

    @property
    def dimension(self) -> int:
        return len(self.axes.size)

    @property
    def mixes_axes(self) -> bool:
        """Return whether the image of a box on the cube is no box."""
        return self.joint and self.dimension > 1

    def to_cube(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        """Return the points on the cube, and the log Jacobian."""
        probabilities, log_densities = self.row_mesh.map_axes(Axes.forward, self.axes, at)
        return probabilities, log_densities.sum(axis=0)

    def to_box(self, at: Unit) -> Unit:
        return self.row_mesh.map_axes(Axes.forward, self.axes, at)[0]

    def from_box(self, on_box: Unit) -> Unit:
        return self.row_mesh.map_axes(Axes.inverse, self.axes, on_box)

    def on_margins(self, box: Unit) -> Unit:
        """Return points of the box as points of the margins' cube."""
        return box

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """Return the triangular, increasing map from the box to the cube, or its `inverse`."""
        return given

    def quantiles(self, q: Float[Array, "d m"]) -> Unit | None:
        """Return `Model.quantiles`, or None if counted points would know them as well."""
        return None

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        """Return the variance of the log Jacobian. `resolved` is as for `Axes.log_variance`."""
        return fold_axes(jnp.add, Axes.log_variance, self.axes, at, resolved)
