"""The bandwidth selectors that take parameters, and the reading of those parameters."""

import importlib.util
import pickle
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxkde._backend.compiling import compiled
from jaxkde._data.checks import column
from jaxkde._data.observations import Observations
from jaxkde._data.sample import Sample, effective_size
from jaxkde._data.supports import label_counts
from jaxkde._models.interface.settings import Prior
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._models.kernel_sum.selectors import widths
from jaxkde._models.kernel_sum.selectors.bayes import DEFAULT_BETA, default_alpha
from jaxkde._numerics.descent import Optimizer


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bayes:
    """A bandwidth for each observation and axis: its posterior mean under an inverse-gamma prior.

    The prior decides the smoothing: each bandwidth is close to `beta / (alpha - 1)`.

    Attributes:
        alpha: The prior's shape, above 3/2. `None` is `max(n**0.4, 2.5)`, for the effective n.
        beta: The prior's scale, positive: one for all axes, or one per axis.
        tuned: Treat the data as "auto" does, whose `kde.prior` has it set: point masses get
            narrow kernels, and the fast engine takes over at the same number of rows.
    """

    alpha: ArrayLike | None = None
    beta: ArrayLike | list[float] | tuple[float, ...] = DEFAULT_BETA
    tuned: bool = field(default=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UCV:
    """One bandwidth per axis, by unbiased cross-validation.

    Attributes:
        optimizer: From optax. Polishes the best point of a scan over log h. `None` is BFGS.
    """

    optimizer: Optimizer | None = field(default=None, metadata={"static": True})

    def __getstate__(self) -> dict[str, Any]:
        if self.optimizer is None or importlib.util.find_spec("cloudpickle") is None:
            return {"optimizer": self.optimizer}
        # An optimiser is made of closures, which pickle itself refuses.
        return {"pickled": importlib.import_module("cloudpickle").dumps(self.optimizer)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        optimizer = pickle.loads(saved["pickled"]) if "pickled" in saved else saved["optimizer"]
        vars(self).update(optimizer=optimizer)

    def __deepcopy__(self, memo: Any) -> "UCV":
        # A copy of the closures would be another optimiser, and compile anew in each clone.
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Width:
    """Kernels of one standard deviation in the data's units, as a Gaussian KDE has them.

    Each row gets the bandwidth that gives its kernel that width. Within a few widths of a bound,
    a kernel is skewed and a little narrower, so that it stays inside.

    Attributes:
        w: The standard deviation, positive: one for all axes, or one per axis.
    """

    w: Any


@compiled
def _prior(weights: Any, design_effect: Any, alpha: Any, beta: Any) -> tuple[jax.Array, Prior]:
    size = effective_size(weights) / design_effect
    prior = Prior(default_alpha(size) if alpha is None else alpha, beta[:, 0])
    return prior.mean, prior


@compiled
def _of_width(sample: Sample, deviation: jax.Array, width: jax.Array) -> jax.Array:
    return widths.of_width(kernel_for(sample.geometry), sample.at, deviation / width[:, None])


def read_width(observed: Observations, value: Any) -> jax.Array:
    """Return the bandwidths `(d, n)` of kernels with this standard deviation in data units."""
    layout = observed.layout
    for axis in np.flatnonzero(label_counts(layout.supports)).tolist():
        raise ValueError(
            f"A Width is a distance, and {column(layout.names, axis)} is "
            'categorical. Use bandwidth="scott", or unitless bandwidths.'
        )
    return _of_width(
        observed.sample, observed.read_bandwidth(value, "Width", False), observed.width
    )


def read_prior(
    observed: Observations, alpha: Any, beta: Any, design_effect: Any = 1.0
) -> tuple[jax.Array, Prior]:
    """Return the prior's mean, and the checked prior. An `alpha` of None is the paper's."""
    alpha = None if alpha is None else observed.read_scalar(alpha, 1.5, "alpha")
    beta = observed.read_bandwidth(beta, "beta", False)
    return _prior(observed.sample.weights, design_effect, alpha, beta)
