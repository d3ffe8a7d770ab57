"""The gamma sampler, against SciPy's law and the polygamma functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from hbjax._numerics.random import log_gamma, seeds_for

KEY = jax.random.key(0)
DRAWS = 50_000
SHAPES = np.array([0.02, 0.5, 1.0, 1.3, 7.0, 400.0, 1e6])


def draws(shapes):
    return log_gamma(seeds_for(KEY, (len(shapes), DRAWS)), jnp.tile(shapes[:, None], DRAWS))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_draws_follow_the_law(dtype):
    found = jax.jit(draws)(SHAPES.astype(dtype))
    assert found.dtype == dtype
    for shape, logs in zip(SHAPES, np.asarray(found, float), strict=True):
        assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.optimised
def test_slopes_average_to_the_trigamma_function():
    shapes = np.append(1e-4, SHAPES[:-1])  # most draws of the first underflow
    slopes = jax.jit(jax.grad(lambda shapes: draws(shapes).mean(axis=1).sum()))(shapes)
    np.testing.assert_allclose(slopes, special.polygamma(1, shapes), rtol=4 / DRAWS**0.5)


def test_shapes_that_are_not_finite_end_the_loop():
    found = jax.jit(log_gamma)(seeds_for(KEY, (3,)), np.array([np.nan, np.inf, 1e300]))
    np.testing.assert_allclose(found, [np.nan, np.inf, np.log(1e300)], rtol=1e-15)
