"""What every public call sets up, whatever the caller has asked of JAX."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxkde._backend.explicit import with_automatic_axes
from jaxkde._backend.promotion import usual_promotion

Function = TypeVar("Function", bound=Callable[..., Any])


def entry(function: Function) -> Function:
    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        # Bounds and constants start on the host. The guard on the way back stays as it is.
        with usual_promotion(), jax.transfer_guard_host_to_device("allow"):
            return with_automatic_axes(lambda a: function(*a[0], **a[1]), (arguments, options))

    return cast(Function, run)
