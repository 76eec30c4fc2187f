"""The map of a warp, from the data's frame to the unit cube.

It goes in two steps. An increasing map of each axis leads to the *box*, on which the probability of
a box is still that of a box. A triangular map leads from there to the *cube*, where kernels stand.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._backend.loops import fold_axes
from jaxkde._data.sample import Sample
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows, off_bounds
from jaxkde._numerics.tensor import take_axes
from jaxkde._numerics.unit import Unit

Index = Int[np.ndarray, " k"]
"""The positions of some axes."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transport:
    """The map of `warp="margins"`, which sends each axis through its margin's cdf.

    Its box and its cube are both the margins' cube. A joint warp overrides what differs.
    """

    axes: Axes
    row_mesh: RowMesh
    joint = False
    name = "margins"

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

    def at_bounds(self, at: Unit) -> tuple[Unit, Array | float]:
        """Return `Model.at_bounds`. A margin's density is right on its bounds as it stands."""
        return at, 0.0

    def quadrature_error(self, at: Unit, whole: np.ndarray, width: Array) -> Array | float:
        """Return by how much `log_cell_mean` of the Jacobian is too high, where that is known."""
        return 0.0

    def simplified(self) -> Self:
        """Return the same map in the form that is cheapest to evaluate."""
        return self

    def take(self, axes: Index) -> "Transport":
        """Return the map of these axes, in this order. It must be `unconditional`."""
        return Transport(take_axes(self.axes, axes), self.row_mesh)

    def given(self, kept: Index, at: Unit) -> "Transport":
        """Return the map of the `kept` axes, with the others fixed `at` a point.

        Of a joint warp, only the first axes can be fixed.
        """
        return self.take(kept)

    def fixed_on_cube(self, fixed: Index, at: Unit) -> tuple[Unit, Array | None]:
        """Return the points `(j, q)` of the cube that stand for the values of the `fixed` axes.

        A whole number takes several points, whose weights are the second result.
        """
        return _cell_on_margins(take_axes(self.axes, fixed), at)

    def unconditional(self, rows: Rows) -> tuple["Transport", Rows, Unit | None]:
        """Return the map before any condition, the `rows` on its box, and the fixed values."""
        return self, rows, None

    def rows_in_frame(self, rows: Rows | None, on_cube: Unit | None) -> Unit:
        """Return the fitted rows in the frame, from the kept ones or those of the kernels."""
        return in_frame(self, on_cube, False)

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        """Return the variance of the log Jacobian. `resolved` is as for `Axes.log_variance`."""
        return fold_axes(jnp.add, Axes.log_variance, self.axes, at, resolved)


@compiled
def _cell_on_margins(axes: Axes, at: Unit) -> tuple[Unit, Array]:
    probabilities, logs = Transport(axes, ONE_DEVICE).to_cube(axes.around(at))
    return probabilities, jax.nn.softmax(logs)


@partial(compiled, static="from_cube")
def in_frame(warp: Transport, at: Unit, from_cube: bool) -> Unit:
    """Return points of the warp's box, or of its cube, in the data's frame."""
    return warp.from_box(warp.rosenblatt(at, True) if from_cube else at)


@compiled
def on_cube(warp: Transport, sample: Sample) -> Sample:
    """Return rows of the warp's box on its cube, and off the cube's sides."""
    return sample._replace(at=off_bounds(warp.rosenblatt(sample.at, False)))
