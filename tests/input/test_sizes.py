"""Sizes at which 32-bit indices end. Nothing so large is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkde
from jaxkde._data import checks
from jaxkde._data.rescaling import Diagnostics
from jaxkde._queries import draws


def test_draws_on_many_axes_need_no_offset_beyond_32_bits():
    def offsets(length):
        program = jax.make_jaxpr(lambda key, count: draws.uniforms(key, 11, count, length, "f"))
        return "mul" in [e.primitive.name for e in program(jax.random.key(0), 1).eqns]

    assert offsets(10**8) and not offsets(3 * 10**8)


def test_the_layout_for_many_draws_does_not_depend_on_their_padding(monkeypatch):
    monkeypatch.setattr(draws, "LARGEST_INDEX", 300)
    key = jax.random.key(0)
    exact, padded = (draws.uniforms(key, 3, 90, length, "f") for length in (90, 128))
    np.testing.assert_array_equal(exact, padded[:, :90])
    assert len(np.unique(exact)) == 270


def test_more_rows_or_draws_than_can_be_indexed_are_refused():
    with pytest.raises(ValueError, match=r"2,147,483,648 rows of data, .* 32 bits"):
        jax.eval_shape(lambda x: jaxkde.fit(x, (0, 1)), jax.ShapeDtypeStruct((2**31,), "f"))
    kde = jaxkde.fit([0.2, 0.4], (0, 1), bandwidth=0.1)
    with pytest.raises(ValueError, match="4,294,967,296 draws"):
        kde.sample(jax.random.key(0), (np.int32(2**16), np.int32(2**16)))


def test_counts_of_bad_values_do_not_wrap_round_to_zero():
    one, none = jnp.ones(4), jnp.int32(0)
    found = Diagnostics(none, jnp.int32(9), jnp.full(4, 2**30), False, one, one, one, one, None)
    assert not found.valid(1, False, False)
    huge = jax.ShapeDtypeStruct((2**30, 4), "f")
    assert "i32" not in str(jax.make_jaxpr(lambda x: checks.require_above(x, 0, "x"))(huge))
