"""What the data looked like, which is how points and axes are given later."""

from dataclasses import dataclass
from typing import Any

from jaxkde._data import reading
from jaxkde._data.checks import Name, Names
from jaxkde._data.numbers import Numeric
from jaxkde._data.supports import Supports


@dataclass(frozen=True)
class Layout:
    rows: int
    dimension: int
    names: Names
    flat: bool
    """Whether they were `(n,)`, so that points have no axis of coordinates either."""
    ordered: bool = True
    """False if JAX may have sorted the names, so that a position says nothing."""
    declared: Supports = ()
    """Empty if all axes are intervals."""
    elements: tuple[tuple[Name, tuple[Name, ...]], ...] = ()
    """The name of each vector column whose elements had labels, with those labels."""

    def __post_init__(self) -> None:
        vars(self)["declared"] = self.declared if any(self.declared) else ()

    @property
    def supports(self) -> Supports:
        return self.declared or (None,) * self.dimension

    def read_points(self, points: Any, what: str) -> Numeric:
        unread = reading.open_points(points, self.names, self.flat, what, dict(self.elements))
        if unread.names is None:
            self.require_order(what)
        return reading.read_points(unread, self.supports, what)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.dimension

    def require_order(self, what: str) -> None:
        if not self.ordered:
            raise ValueError(reading.unordered(what, self.names))
