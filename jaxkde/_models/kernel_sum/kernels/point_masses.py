"""The kernel of axes that have point masses.

A row on a point mass has its indicator for a kernel. Any other row has the axis' usual kernel, and
gives the point masses nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.accumulate import scatter, take
from jaxkde._backend.loops import scan
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._numerics.gaps import (
    SLOTS,
    Gaps,
    clipped_part,
    closed,
    kept_on_masses,
    on_point_mass,
    opened,
)
from jaxkde._numerics.unit import Unit, difference, safe_divide, safe_log

# What is nothing to any integral still keeps the log density finite, at a combination of point
# masses that no row has.
_LOG_FLOOR = math.log(1e-12)


def apart(gaps: Gaps | None, t: Unit, u: Unit) -> Any:
    """Return where one of two values lies on a point mass, and the other does not lie there."""
    return gaps is not None and (on_point_mass(gaps, t) | on_point_mass(gaps, u)) & (
        difference(u, t) != 0
    )


def with_indicators(kernel: Kernel, t: Unit, u: Unit, logs: Array) -> Array:
    """Return the usual log kernels `logs`, replaced wherever either value is on a point mass."""
    if (gaps := kernel.gaps) is None:
        return logs
    own = jnp.where(difference(u, t) == 0, kernel.log_height(u), _LOG_FLOOR)  # type: ignore[attr-defined]
    return jnp.where(on_point_mass(gaps, t) | on_point_mass(gaps, u), own, logs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithPointMasses:
    """It answers as a `Kernel` does. Its `cdf` takes points of the box, where the gaps are open."""

    usual: Kernel
    gaps: Gaps
    log_heights: Float[Array, "*d slots 1"] | None = None
    """Of the indicators. They are None until the kernels have been `balanced`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Kernel, name):
            raise AttributeError(name)
        return getattr(self.usual, name)

    def log_height(self, at: Unit) -> Array | float:
        if self.log_heights is None:
            return 0.0
        return self.gaps.pick(self.gaps.members(at), self.log_heights, 0)

    def log_kernel(self, t: Unit, u: Unit, bandwidth: Array) -> Array:
        return with_indicators(self, t, u, self.usual.log_kernel(t, u, bandwidth))  # type: ignore[arg-type]

    def log_peak(self, t: Unit, bandwidth: Array) -> Array:
        return jnp.where(
            on_point_mass(self.gaps, t), self.log_height(t), self.usual.log_peak(t, bandwidth)
        )

    def _mass(self, at: Unit, usual: Array) -> Array:
        height = 1 if self.log_heights is None else jnp.exp(self.log_height(at))
        return jnp.where(on_point_mass(self.gaps, at), height, usual)

    def mass(self, at: Unit, bandwidth: Array) -> Array:
        return self._mass(at, self.usual.mass(at, bandwidth))

    def moments(self, at: Unit, bandwidth: Array) -> tuple[Array, ...]:
        mass, *others = self.usual.moments(at, bandwidth)
        return self._mass(at, mass), *(
            jnp.where(on_point_mass(self.gaps, at), 0, x) for x in others
        )

    def cdf(self, t: Unit, at: Unit, bandwidth: Array) -> Array:
        gaps = self.gaps.slim
        start, width = opened(gaps, at, 0), gaps.pick(gaps.members(at), gaps.width, 1)
        own = clipped_part(difference(start, t) * (-1 / width))
        return jnp.where(
            on_point_mass(gaps, at), own, self.usual.cdf(closed(gaps, t).at, at, bandwidth)
        )

    def draw(self, probability: Array, at: Unit, bandwidth: Array) -> Unit:
        return kept_on_masses(self.gaps, at, self.usual.draw(probability, at, bandwidth))

    def balanced(self, at: Unit, weights: Array, masses: Array) -> tuple["WithPointMasses", Array]:
        """Return the kernel whose point masses have their rows' weight, and the rows' new `masses`.

        The usual kernels lose mass beside a bound, which would otherwise go to the point masses.
        This is one round of iterative proportional fitting, and so is exact on the last axis.
        """

        def of_axis(masses: Array, slots: Array) -> tuple[Array, Array]:
            wanted, found = scatter(SLOTS + 1, slots, [weights, masses])
            logs = jnp.where(found > 0, safe_log(safe_divide(wanted, found)), 0)
            logs = jnp.where(found > 0, logs - logs[-1], 0)
            return masses * take(jnp.exp(logs), slots), logs[:-1, None]

        masses, log_heights = scan(of_axis, masses, self.gaps.slot(self.gaps.members(at)))
        return replace(self, log_heights=log_heights), masses
