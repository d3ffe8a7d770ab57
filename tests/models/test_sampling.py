"""Sequences and paths: by jumps, trial by trial, and in blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import hbjax as hb
from hbjax._numerics import random
from hbjax.models import _base

KEY = jax.random.key(0)


def test_the_hash_is_that_of_jax():
    key, counter = np.random.default_rng(0).integers(2**32, size=(2, 2, 50), dtype=np.uint32)
    expected = jax.vmap(threefry_2x32, -1, -1)(key, counter)
    assert np.array_equal(jax.jit(random.threefry)(tuple(key), tuple(counter)), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_either_outcome_can_be_very_rare(dtype):
    uniforms = np.array([2e-19, 4e-19, 0.5], dtype)
    tiny = dtype(3e-19)
    one = dtype(1)
    assert random.happens(uniforms, random.rarer_chance(tiny, one)).tolist() == [True, False, False]
    assert random.happens(uniforms, random.rarer_chance(one, tiny)).tolist() == [False, True, True]
    assert random.happens(uniforms, random.rarer_chance(one, 0 * one)).all()


@pytest.mark.parametrize("many", [pytest.param(100, marks=pytest.mark.slow), 20_000])
def test_every_short_sequence_has_its_probability(many):
    """A right sampler fails once in 10,000 seeds."""
    draw = lambda key: hb.SpeciesSampling(1.5, 1.0, 0.5).sample(key, 4, (many,))
    drawn = np.asarray(jax.vmap(draw)(jax.random.split(KEY, 20_000 // many))).reshape(-1, 4)
    x = np.arange(16)[:, None] >> np.arange(4) & 1
    chances = (1.5 + 0.5 * (x.cumsum(axis=1) - x)) / (2.5 + np.arange(4))
    expected = 20_000 * np.where(x, chances, 1 - chances).prod(axis=1)
    counts = np.bincount((drawn @ 2 ** np.arange(4)).astype(int), minlength=16)
    assert stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.slow
def test_tiny_chances_in_float32(float32):
    drawn = np.asarray(hb.HarmonicTrials(200.0, 1e7).sample(KEY, 5000, (4000,)))
    assert drawn.dtype == np.float32
    expected = 4000 * (200 / (1e7 + 200 + np.arange(5000))).sum()
    assert abs(drawn.sum() - expected) < 4 * expected**0.5


WEIGHTS = np.array([0.5, 2.0, 9.0])
DRAWS = {
    "jumps": lambda w1: hb.PowerTrials(w1, 1.0, 0.7).sample(KEY, 9, (211,)),
    "custom": lambda w1: hb.WeibullTrials(w1, 1.0, 1.5).sample(KEY, 9, (211,)),
    "walk": lambda w1: hb.DisasterWalk(w1, 1.0, 0.7).sample(KEY, 8, (211,)),
    "start": lambda w1: hb.DisasterWalk(w1, 1.0, 0.7).sample(KEY, 8, (211,), [0, 5, 1e9]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAWS)
def test_blocks_on_the_host_give_the_draws_of_one_program(name, monkeypatch):
    monkeypatch.setattr(_base, "_ENTRIES_IN_A_TILE", 1)
    blocked = DRAWS[name](WEIGHTS)
    whole = jax.jit(DRAWS[name])
    assert (blocked.shape, blocked.dtype) == ((211, 3, 9), np.float64)
    assert np.array_equal(blocked, whole(WEIGHTS))
    spoilt = whole(WEIGHTS * [1, -1, 1])
    assert jnp.isnan(spoilt[:, 1]).all()
    assert np.array_equal(spoilt[:, ::2], blocked[:, ::2])
