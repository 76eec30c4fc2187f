"""Rosenblatt's map of any density: each axis' cdf given the earlier axes, and its inverse."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, PyTree

from jaxkde._backend import loops
from jaxkde._numerics import roots
from jaxkde._numerics.unit import Unit

Point = Any
"""A `Unit`, or a pytree with all else that a model needs to know of a point."""


class Conditional(NamedTuple):
    """The distribution of one axis at each of some points, given their earlier axes."""

    cdf: Callable[[Point], Unit]
    point: Callable[[Array], Point]
    """The point at each value of the variable in which `roots.invert` is to search."""
    limit: Array | float
    """The range of that variable."""
    rounding: float = 0
    """The error of the cdf near 1, if it has the digits of its lower tail alone."""

    def map(self, given: Point, inverse: bool) -> tuple[Point, Point]:
        """Return this axis' points, and its results: their cdf, or if `inverse` the points."""
        if not inverse:
            return given, self.cdf(given)
        at = self.point(
            roots.invert(lambda z: self.cdf(self.point(z)), given, self.limit, self.rounding)
        )
        return at, at


def in_turn(
    of_axis: Callable[[PyTree, PyTree, Unit], tuple[Conditional, Callable[[Point], PyTree]]],
    start: PyTree,
    by_axis: PyTree,
    given: Point,
    inverse: bool,
) -> tuple[PyTree, Point]:
    """Return the last state and the map's results, from one loop over the axes.

    `of_axis(state, that axis' part of by_axis, its part of given)` returns the axis' conditional,
    and a function from its points to the next state.
    """

    def step(state: PyTree, axis: tuple[PyTree, Unit]) -> tuple[PyTree, Unit]:
        conditional, advance = of_axis(state, *axis)
        at, result = conditional.map(axis[1], inverse)
        return advance(at), result

    return loops.scan(loops.checkpointed(step), start, (by_axis, given))
