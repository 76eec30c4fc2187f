"""The bandwidth selectors that take parameters."""

import importlib.util
import pickle
from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import ArrayLike

from jaxkde._models.kernel_sum.selectors.bayes import DEFAULT_BETA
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

    def __reduce__(self) -> tuple[Any, ...]:
        if self.optimizer is None or importlib.util.find_spec("cloudpickle") is None:
            return UCV, (self.optimizer,)
        # An optimiser is made of closures, which pickle itself refuses.
        return _unpickle_ucv, (importlib.import_module("cloudpickle").dumps(self.optimizer),)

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


def _unpickle_ucv(optimizer: bytes) -> UCV:
    """Return the selector. Pickles name this function, so it must keep its name and place."""
    return UCV(pickle.loads(optimizer))
