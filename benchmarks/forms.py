"""Switches for the form that a sum over pairs is compiled in, to compare one form with another."""

from contextlib import contextmanager
from functools import partial

import jax
from jax.interpreters import mlir

from jaxkde._backend import staging

# As part of JAX's cache key, it keeps the programs of each form apart.
FORM = jax.make_user_context("own")


@contextmanager
def _lowered(platform, as_for, name):
    """Lower this platform's staged loops as another's, until the block ends."""

    def register(rule):
        mlir.register_lowering(staging._staged, partial(staging._lower, rule), platform=platform)

    register(as_for)
    try:
        with FORM(name):
            yield
    finally:
        register(platform)


def lowered_as_for_a_gpu():
    """Give the CPU a GPU's forms, in which large sums are fused."""
    return _lowered("cpu", "gpu", "gpu")


def lowered_unfused():
    """Give the default device the plain form of an accelerator's sums, which stores its blocks."""
    return _lowered(jax.default_backend(), "other", "plain")
