"""The kinds of axis that are no intervals."""

import itertools
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxkde._data.geometry import Kind
from jaxkde._data.limits import MOST_LABELS

Label = str | int | float | bool


def plain(value: Any) -> Any:
    """Return Python's own number or text for a NumPy scalar, since that hashes and can be saved."""
    return value.item() if hasattr(value, "item") and np.ndim(value) == 0 else value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


@dataclass(frozen=True)
class Periodic:
    """An axis that comes round again: angles, hours or phases. Any value is wrapped into it."""

    lower: float
    upper: float

    kind = Kind.CIRCLE

    def __post_init__(self) -> None:
        vars(self).update(lower=plain(self.lower), upper=plain(self.upper))

    def ends(self, where: str) -> tuple[float, float]:
        if not (_is_number(self.lower) and _is_number(self.upper) and self.lower < self.upper):
            raise ValueError(
                f"{where} has {self}, whose period is empty or not finite. Give the start and the "
                "end of one turn, such as Periodic(0, 360)."
            )
        return self.lower, self.upper


@dataclass(frozen=True)
class Integers:
    """Whole numbers from `lower` to `upper`, both included. `None` leaves a side open."""

    lower: int | None = 0
    upper: int | None = None

    kind = Kind.INTEGER

    def __post_init__(self) -> None:
        vars(self).update(lower=plain(self.lower), upper=plain(self.upper))

    def ends(self, where: str) -> tuple[float, float]:
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        whole = all(
            x in (-math.inf, math.inf) or (_is_number(x) and x % 1 == 0) for x in (lower, upper)
        )
        if not (whole and lower <= upper):
            raise ValueError(
                f"{where} has {self}. Give whole numbers with lower <= upper, or None for an "
                "open side."
            )
        return lower - 0.5, upper + 0.5


@dataclass(frozen=True, init=False)
class Categories:
    """Labels with no order: text, numbers or booleans.

    A table and `condition` hold the labels themselves. An array of numbers, such as the draws,
    holds their positions.
    """

    labels: tuple[Label, ...]

    kind = Kind.CATEGORICAL

    def __init__(self, labels: Iterable[Label]) -> None:
        if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
            raise ValueError(f"Categories takes a list of labels, in an order; got {labels!r}.")
        listed = tuple(map(plain, itertools.islice(labels, MOST_LABELS + 1)))
        if len(listed) > MOST_LABELS:
            raise ValueError(
                f"Categories takes at most {MOST_LABELS:,} labels. Join the rare ones into one, or "
                "declare whole numbers that have an order as Integers."
            )
        vars(self)["labels"] = listed

    def ends(self, where: str) -> tuple[float, float]:
        seen = set()
        for label in self.labels:
            if not (isinstance(label, str) or _is_number(label)):
                raise ValueError(
                    f"{where} declares the label {label!r}, which is missing, or no text or "
                    "number. Leave it out, or turn it into text."
                )
            if label in seen:
                raise ValueError(f"{where} declares the label {label!r} twice. Declare it once.")
            seen.add(label)
        if not seen:
            raise ValueError(f"{where} declares no labels. List those that can occur.")
        return -0.5, len(seen) - 0.5


Support = Periodic | Integers | Categories
Supports = tuple[Support | None, ...]
"""For each axis, with None for an interval."""


def kinds_of(supports: Supports) -> tuple[Kind, ...]:
    return tuple(Kind.INTERVAL if support is None else support.kind for support in supports)


def label_counts(supports: Supports) -> tuple[int, ...]:
    return tuple(len(x.labels) if isinstance(x, Categories) else 0 for x in supports)


def declared(bounds: Iterable[Any]) -> Supports:
    """Return the support of each axis, or None where it has a pair of bounds."""
    return tuple(own if isinstance(own, Support) else None for own in bounds)
