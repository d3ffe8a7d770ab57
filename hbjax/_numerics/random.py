"""Random variables that the samplers are built from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.elementary import log_near
from hbjax._runtime.loops import varying_alike


def exponential_from_bits(bits: Array, dtype: np.dtype) -> Array:
    """Map random bits to standard exponentials, none of them 0 or infinite.

    The last bit picks a half of the unit interval, and the others measure the distance from its
    end. So the far tail is as finely resolved as the near one.
    """
    width = 8 * bits.dtype.itemsize
    distance = ((bits >> 1).astype(f"int{width}").astype(dtype) + 0.5) * 2.0**-width
    far = bits & 1 == 1
    uniform = jnp.where(far, distance, 1 - distance)
    return -log_near(uniform, jnp.where(far, distance - 1, -distance))


def exponential(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    bits = jax.random.bits(key, shape, f"uint{8 * np.dtype(dtype).itemsize}")
    return exponential_from_bits(bits, dtype)


def log_gamma(key: Array, shape: Array) -> Array:
    """The logarithms of Gamma(shape) draws."""
    key, shape = varying_alike(key, shape)
    return jax.random.loggamma(key, shape, dtype=shape.dtype)


def log_beta(key: Array, a: Array, b: Array) -> Array:
    """The logarithms of Beta(a, b) draws, which are 1 where b = 0."""
    weights = jnp.stack([a, b])
    logs = log_gamma(key, jnp.where(weights > 0, weights, 1.0))
    return jnp.where(b == 0, 0.0, -jax.nn.softplus(logs[1] - logs[0]))


def seeds_for(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """64 random bits for each entry, as two plain arrays that pad and reshape like any other."""
    high, low = jax.random.bits(key, (2, *shape), np.uint32)
    return high, low


def key_of(high: Array, low: Array) -> Array:
    return jax.random.wrap_key_data(jnp.stack([high, low]), impl="threefry2x32")
