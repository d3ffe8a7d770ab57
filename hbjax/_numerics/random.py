"""Random variables that the samplers are built from."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays, Pair
from hbjax._numerics.elementary import log_near
from hbjax._runtime.loops import varying_alike


def exponential_from_bits(bits: Array, dtype: np.dtype) -> Array:
    """Map random bits to standard exponentials, none of them 0 or infinite.

    The last bit picks a half of the unit interval, and the others measure the distance from its
    end. So the far tail is as finely resolved as the near one.
    """
    width = 8 * bits.dtype.itemsize
    distance = ((bits >> 1).astype(f"int{width}").astype(dtype) + 0.5) * 2.0**-width
    return _exponential(distance, bits & 1 == 1)


def _exponential(distance: Array, far: Array) -> Array:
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


@functools.partial(jax.jit, static_argnums=1)
def seeds_for(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """64 random bits for each entry, as two plain arrays that pad and reshape like any other."""
    high, low = jax.random.bits(key, (2, *shape), np.uint32)
    return high, low


def key_of(high: Array, low: Array) -> Array:
    return jax.random.wrap_key_data(jnp.stack([high, low]), impl="threefry2x32")


def threefry(key: Arrays, counter: Pair) -> Pair:
    """JAX's hash, Threefry-2x32 of Salmon, Moraes, Dror and Shaw (2011).

    On a CPU JAX runs its rounds as a loop over arrays, which takes three times as long.
    """
    keys = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    x, y = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x += y
            y = x ^ (y << turn | y >> (32 - turn))
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + group
    return x, y


def _signed_uniform(seed: Arrays, place: Array, dtype: np.dtype) -> Array:
    """Between -1 and 1. It has 63 random bits, so that a tiny one has its digits too."""
    high, low = threefry(seed, (place, place))
    whole, part = (bits.astype(np.int32).astype(dtype) for bits in (high >> 1, low >> 1))
    # XLA would repeat the hash for each use of the result, but it never repeats a division.
    return (whole + (part + 0.5) * 2.0**-31) / jnp.where(low & 1 == 1, -(2.0**31), 2.0**31).astype(
        dtype
    )


def uniform_at(seed: Arrays, place: Array, dtype: np.dtype) -> Array:
    """The number at this place of a seed's stream."""
    return jnp.abs(_signed_uniform(seed, place, dtype))


def exponential_at(seed: Arrays, place: Array, dtype: np.dtype) -> Array:
    uniform = _signed_uniform(seed, place, dtype)
    return _exponential(jnp.abs(uniform) / 2, uniform < 0)


def rarer_chance(weight: Array, against: Array) -> Array:
    """The chance of an event of these odds, or minus that of its opposite if this is less."""
    return jnp.where(weight < against, weight, -against) / (weight + against)


def happens(uniform: Array, chance: Array) -> Array:
    """An event of this `rarer_chance`. The rarer outcome takes the small uniforms."""
    return (uniform < jnp.abs(chance)) != jnp.signbit(chance)
