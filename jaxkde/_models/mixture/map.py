"""A mixture's Rosenblatt transform, as the map on whose cube a joint fit's kernels stand."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._models.interface.model import Index
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.map import Map
from jaxkde._models.maps.margins import Margins
from jaxkde._models.mixture import folds, rosenblatt
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.model import Mixture
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.unit import Unit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RosenblattMap(Map):
    """Each axis' cdf under the mixture, given the earlier axes. Its Jacobian is the density."""

    mixture: Mixture

    def forward(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        return self.mixture.in_blocks(rosenblatt.forward, Place(at))

    def inverse(self, on_cube: Unit) -> Unit:
        return self.mixture.in_blocks(rosenblatt.inverse, on_cube).at

    def marginal(self, kept: Index) -> "RosenblattMap":
        return RosenblattMap(self.mixture.take(kept))

    def conditional(self, kept: Index, at: Unit) -> "RosenblattMap":
        return RosenblattMap(self.mixture.given_first(at))

    def fixed_on_cube(self, fixed: Index, at: Unit) -> tuple[Unit, None]:
        return _first_on_cube(self.mixture.axes, self.mixture.gaussians, at), None

    def to_box(self, at: Unit) -> Unit:
        return self.mixture.to_box(at)

    def from_box(self, on_box: Unit) -> Unit:
        return self.mixture.from_box(on_box)

    def triangular(self, given: Unit, inverse: bool) -> Unit:
        return self.mixture.rosenblatt(given, inverse)

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        return self.mixture.in_blocks(folds.log_variance, (at, resolved))


@compiled
def _first_on_cube(axes: Axes, gaussians: Gaussians, at: Unit) -> Unit:
    first = jnp.arange(len(at.u))
    own = Mixture(Margins(axes.take(first)), gaussians.marginal(first))
    return RosenblattMap(own).forward(at)[0]
