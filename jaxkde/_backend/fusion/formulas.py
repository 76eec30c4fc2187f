"""Expression graphs for what is computed for one pair, and their common factors."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.extend.core import Primitive

# The operations whose result has a factor if all their operands do.
_LINEAR = {"add", "add_any", "sub", "neg", "select_n"}


@dataclass(frozen=True)
class Load:
    """A stored array, such as a term of each row, broadcast over the pairs."""

    variable: Any
    axes: tuple[int, ...]
    """The axis of the pairs that each of its own runs along, but for those of length 1."""


@dataclass(frozen=True, eq=False)
class Step:
    """An elementwise operation on other terms."""

    primitive: Primitive
    params: dict[str, Any]
    operands: tuple["Term", ...]


Term = Load | Step | np.ndarray
"""An array is a scalar constant."""


def steps_of(terms: Sequence[Term]) -> list[Step]:
    """Return the steps that the terms need, each after its operands."""
    ordered: dict[Step, None] = {}
    waiting = [x for x in terms if isinstance(x, Step)]
    while waiting:
        missing = [x for x in waiting[-1].operands if isinstance(x, Step) and x not in ordered]
        if missing:
            waiting.extend(missing)
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


def loads_of(terms: Sequence[Term]) -> list[Load]:
    """Return the distinct loads that the terms need."""
    used = [*terms, *(x for step in steps_of(terms) for x in step.operands)]
    return list(dict.fromkeys(x for x in used if isinstance(x, Load)))


def moved(term: Term, axes: Sequence[int]) -> Term:
    """Return the term with each axis `k` of its pairs moved to `axes[k]`."""
    found: dict[Any, Term] = {
        load: replace(load, axes=tuple(axes[k] for k in load.axes)) for load in loads_of([term])
    }

    def new(x: Term) -> Term:
        return x if isinstance(x, np.ndarray) else found[x]

    for step in steps_of([term]):
        found[step] = replace(step, operands=tuple(map(new, step.operands)))
    return new(term)


def _carriers(step: Step) -> list[int]:
    """Return the places of the operands that can pass a factor on to the result."""
    name, operands = step.primitive.name, step.operands
    if name in _LINEAR:
        # Zero has every factor, and the first operand of a selection is its condition.
        cases = range(name == "select_n", len(operands))
        return [k for k in cases if not (isinstance(operands[k], np.ndarray) and operands[k] == 0)]
    return {"mul": [0, 1], "div": [0]}.get(name, [])


class _Factors:
    """For each step, the steps that it is a multiple of, itself among them."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._steps = steps
        self._factors: dict[Step, set[Step]] = {}
        for step in steps:
            carried = [self.of(step.operands[k]) for k in _carriers(step)] or [set()]
            combine = set.intersection if step.primitive.name in _LINEAR else set.union
            self._factors[step] = combine(*carried) | {step}

    def of(self, term: Term) -> set[Step]:
        return self._factors[term] if isinstance(term, Step) else set()

    def quotients(self, factor: Step, one: np.ndarray) -> dict[Any, Term]:
        """Return each multiple of `factor` over it, with the factor replaced by `one`."""
        found: dict[Any, Term] = {factor: one}
        for step in self._steps:
            if step is not factor and factor in self.of(step):
                places = [k for k in _carriers(step) if factor in self.of(step.operands[k])]
                places = places if step.primitive.name in _LINEAR else places[:1]
                operands = (found[x] if k in places else x for k, x in enumerate(step.operands))
                found[step] = replace(step, operands=tuple(operands))
        return found


def factorise(
    terms: Sequence[Term], dtype: Any, most: int
) -> Iterator[tuple[Term, dict[int, Term]]]:
    """Yield groups of at `most` so many terms: a common factor, and each term over it by its index.

    In a weighted mean, and in a gradient of a log-sum-exp, the factor is the costly exponential.
    The terms that share none come last, with the factor 1.
    """
    steps, left, one = steps_of(terms), dict(enumerate(terms)), np.ones((), dtype)
    factors = _Factors(steps)
    while left:
        counts = Counter(factor for term in left.values() for factor in factors.of(term))
        # Of the factors that the most terms have, the latest takes the most work out of them.
        best = max(reversed(steps), key=counts.__getitem__, default=None)
        if best is None or counts[best] < 2:
            yield one, {k: left.pop(k) for k in list(left)[:most]}
        else:
            quotients = factors.quotients(best, one)
            having = [k for k, term in left.items() if best in factors.of(term)]
            yield best, {k: quotients[left.pop(k)] for k in having[:most]}
