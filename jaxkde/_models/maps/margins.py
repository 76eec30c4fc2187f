"""The map of `warp="margins"`, which sends each axis through its fitted margin's cdf."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._backend.loops import fold_axes
from jaxkde._models.interface.model import Index
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.map import Map
from jaxkde._numerics.tensor import take_axes
from jaxkde._numerics.unit import Unit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Margins(Map):
    """Each axis' link and margin. The first step is the whole map, so its box is the cube."""

    axes: Axes
    row_mesh: RowMesh = ONE_DEVICE
    """The devices that many points are shared out among."""

    def each_axis(self, function: Callable[[Axes, PyTree], PyTree], items: PyTree) -> PyTree:
        """Return `function(one axis, its items)` for each axis. It must treat each place alone."""
        return self.row_mesh.map_axes(function, self.axes, items)

    def forward(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        probabilities, log_densities = self.each_axis(Axes.forward, at)
        return probabilities, log_densities.sum(axis=0)

    def inverse(self, on_cube: Unit) -> Unit:
        return self.each_axis(Axes.inverse, on_cube)

    def marginal(self, kept: Index) -> "Margins":
        return replace(self, axes=take_axes(self.axes, kept))

    def conditional(self, kept: Index, at: Unit) -> "Margins":
        return self.marginal(kept)

    def fixed_on_cube(self, fixed: Index, at: Unit) -> tuple[Unit, Array]:
        return _cell_on_cube(take_axes(self.axes, fixed), at)

    def to_box(self, at: Unit) -> Unit:
        return self.forward(at)[0]

    def from_box(self, on_box: Unit) -> Unit:
        return self.inverse(on_box)

    def triangular(self, given: Unit, inverse: bool) -> Unit:
        return given

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        return fold_axes(jnp.add, type(self.axes).log_variance, self.axes, at, resolved)


@compiled
def _cell_on_cube(axes: Axes, at: Unit) -> tuple[Unit, Array]:
    probabilities, logs = Margins(axes).forward(axes.around(at))
    return probabilities, jax.nn.softmax(logs)
