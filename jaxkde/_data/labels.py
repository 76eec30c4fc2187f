"""From the labels of a categorical column to their positions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._data.numbers import Numeric, as_array, is_missing
from jaxkde._data.supports import Categories


def positions(column: Any, categories: Categories, what: str) -> Numeric:
    """Return each label's position, or NaN if it is missing, or under a trace undeclared."""
    values, labels = as_array(column, what), categories.labels
    if isinstance(values, jax.Array):
        if all(isinstance(label, str) for label in labels):
            # No JAX array holds text, so these are positions, as draws are.
            return values
        if isinstance(values, jax.core.Tracer):
            numbers = np.array([np.nan if isinstance(x, str) else x for x in labels])
            matches = values[..., None] == numbers
            return jnp.where(matches.any(axis=-1), matches.argmax(axis=-1), jnp.nan)
        values = jax.device_get(values)
    places: dict[Any, float] = {label: place for place, label in enumerate(labels)}
    items = values.ravel().tolist()
    for item in dict.fromkeys(items):
        if item not in places and not is_missing(item):
            raise ValueError(
                f"{what} has the label {item!r}, which is not among {list(labels)}. "
                "Declare it in Categories, or drop those rows."
            )
    found = np.array([places.get(x, np.nan) for x in items]).reshape(values.shape)
    # In a narrow type, which leaves the precision of the fit to the other columns.
    return found if np.isnan(found).any() else found.astype(np.min_scalar_type(len(labels)))
