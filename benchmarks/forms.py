"""Switches for the form that a sum over pairs is compiled in, to compare one form with another."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import jax
from jax.interpreters import mlir

from jaxkde._backend import blocks, staging
from jaxkde._backend.fusion import loading, passes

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


@contextmanager
def fused():
    """Give the default device a GPU's forms.

    A CPU's compiler stores the pairs of a fused block, and each copy of their loads. So a CPU gets
    few copies, and blocks that are just large enough to tell the pairs from the rows' own terms.
    Its strips are short, so that few rows make several, with some padding.
    """
    if jax.default_backend() != "cpu":
        yield
        return
    with (
        lowered_as_for_a_gpu(),
        mock.patch.multiple(blocks, _FUSED_PAIRS=2**19, FEW_PAIRS=2**17, _FEWEST_FUSED=2),
        mock.patch.object(passes, "_DISTINCT_PASSES", 2),
        mock.patch.object(loading, "_LONGEST_STRIP", 300),
    ):
        yield
