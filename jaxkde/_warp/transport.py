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
    """That of `warp="margins"`, whose box and cube are the margins' cube.

    A joint warp overrides what differs.
    """

    axes: Axes
    row_mesh: RowMesh
    joint = False

    @property
    def dimension(self) -> int:
        return len(self.axes.size)

    @property
    def tilted(self) -> bool:
        """Whether the image of a box on the cube is no box."""
        return self.joint and self.dimension > 1

    def to_cube(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        """The points on the cube, and the log Jacobian."""
        shares, log_densities = self.row_mesh.map_axes(Axes.forward, self.axes, at)
        return shares, log_densities.sum(axis=0)

    def to_box(self, at: Unit) -> Unit:
        return self.row_mesh.map_axes(Axes.forward, self.axes, at)[0]

    def from_box(self, shares: Unit) -> Unit:
        return self.row_mesh.map_axes(Axes.inverse, self.axes, shares)

    def on_margins(self, box: Unit) -> Unit:
        """Points of the box, on the margins' cube."""
        return box

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """From the box to the cube, or back if `inverse`. It is triangular, and rising."""
        return given

    def quantiles(self, q: Float[Array, "d m"]) -> Unit | None:
        """As a `Model` gives them, if the warp knows them better than counted points would."""
        return None

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        """Of the log Jacobian. `resolved` is as `Axes.log_variance` takes it."""
        return fold_axes(jnp.add, Axes.log_variance, self.axes, at, resolved)
