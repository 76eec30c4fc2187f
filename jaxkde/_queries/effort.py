"""Which queries gain by the compiler's best code: those whose time goes into sums of kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxkde._backend import staging
from jaxkde._backend.compiling import compiled
from jaxkde._models.interface.density import Density

# What is asked only once of a fit repays the best code if it sums over so many rows.
_MANY_ROWS = 8192


def _is_hot(fitted: Density, *_: Any) -> bool:
    return fitted.model.summed_terms > 0


def _is_hot_for_one_run(fitted: Density, *_: Any) -> bool:
    return fitted.model.summed_terms >= _MANY_ROWS


Decorator = Callable[..., Callable[..., Any]]

query: Decorator = partial(compiled, hot=_is_hot)
"""Compile a function of a `Density` and further arguments."""
pointwise: Decorator = partial(staging.pointwise, hot=_is_hot)
"""Compile a function of a `Density` and points, which treats each point alone."""
asked_once: Decorator = partial(compiled, hot=_is_hot_for_one_run)
"""Like `query`, for what is seldom asked twice of a fit."""
