"""Which queries gain by the compiler's best code: those whose time goes into sums of kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxkde._fitting.state import Density
from jaxkde._jax import staging
from jaxkde._jax.compiling import compiled
from jaxkde._kernel_sum.model import KernelSum
from jaxkde._transformed.model import Transformed

# What is asked only once of a fit repays the best code if it sums over so many rows.
_MANY_ROWS = 8192


def _summed_rows(fitted: Density) -> int:
    """Return the number of kernels that the density sums at each point, unless it has a mixture."""
    own = fitted.model.cube.kernels if isinstance(fitted.model, Transformed) else fitted.model
    if (
        not isinstance(own, KernelSum)
        or own.estimate.table is not None
        or fitted.mixture is not None
    ):
        return 0
    return len(own.estimate.kernels.weights)


def _is_hot(fitted: Density, *_: Any) -> bool:
    """Return whether a query spends its time on kernels, or on reading a plain fit's table."""
    return isinstance(fitted.model, KernelSum) or _summed_rows(fitted) > 0


def _is_hot_for_one_run(fitted: Density, *_: Any) -> bool:
    return _summed_rows(fitted) >= _MANY_ROWS


Decorator = Callable[..., Callable[..., Any]]

query: Decorator = partial(compiled, hot=_is_hot)
"""Compile a function of a `Density` and further arguments."""
pointwise: Decorator = partial(staging.pointwise, hot=_is_hot)
"""Compile a function of a `Density` and points, which treats each point alone."""
asked_once: Decorator = partial(compiled, hot=_is_hot_for_one_run)
"""Like `query`, for what is seldom asked twice of a fit."""
