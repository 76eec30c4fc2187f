"""The one way to give a function a custom Jacobian-vector product (JVP)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxkde._backend import staging
from jaxkde._backend.promotion import usual_promotion

Function = Callable[..., Any]


def with_custom_jvp(
    rule: Function, static: int = 0, searches: bool = False, symbolic_zeros: bool = False
) -> Callable[[Function], Function]:
    """Return a decorator that gives a function the tangent that `rule` computes.

    It is called as `rule(*static arguments, value, primals, tangents)`, where the first `static`
    arguments are not differentiated.

    In a `scan`, reverse mode replaces a call by its body. If the function `searches`, a second
    derivative would then miss how its value moves, so such a call is staged.
    """

    def decorate(function: Function) -> Function:
        custom = jax.custom_jvp(function, nondiff_argnums=tuple(range(static)))

        def staged(*arguments: Any) -> Any:
            return staging.bounded(partial(custom, *arguments[:static]), arguments[static:], 1)

        call = staged if searches else custom

        @usual_promotion()
        def jvp(*arguments: Any) -> Any:
            *fixed, primals, tangents = arguments
            value = call(*fixed, *primals)
            return value, rule(*fixed, value, primals, tangents)

        custom.defjvp(jvp, symbolic_zeros)
        return call

    return decorate
