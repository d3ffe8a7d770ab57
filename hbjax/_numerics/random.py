"""Random variables that the samplers are built from."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Arrays, Pair
from hbjax._numerics.elementary import log, log1p, log_near, polynomial
from hbjax._runtime.loops import while_loop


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


@jax.custom_jvp
def _log_gamma_from_1(seed: Arrays, shape: Array) -> Array:
    """The rejection method of Marsaglia and Tsang (2000), for all the draws at once.

    On a CPU, JAX's own sampler draws one number at a time.
    """
    centre, dtype = shape - 1 / 3, shape.dtype
    spread = lax.rsqrt(centre) / 3

    def propose(state: Pair) -> Pair:
        place, found = state
        t = spread * np.sqrt(2).item() * lax.erf_inv(_signed_uniform(seed, place, dtype))
        series = t**4 * polynomial([(-1) ** j / (j + 4) for j in range(8)], t)
        excess = t - t**2 / 2 + t**3 / 3 - log1p(t, quick=True)  # which cancels for a small t
        excess = jnp.where(jnp.abs(t) < 0.02, series, excess)
        kept = centre * excess < exponential_at(seed, place + 1, dtype) / 3
        return place + 2, jnp.where(kept & (found == -1), t, found)

    start = jnp.uint32(1), jnp.where(jnp.isfinite(shape), -1, shape)
    t = while_loop(lambda state: (state[1] == -1).any(), propose, start)[1]
    return log(centre, quick=True) + 3 * log1p(t, quick=True)


@_log_gamma_from_1.defjvp
def _at_fixed_quantile(primals: tuple[Arrays, Array], tangents: tuple[Arrays, Array]) -> Pair:
    logs = _log_gamma_from_1(*primals)
    return logs, tangents[1] * (lax.random_gamma_grad(primals[1], jnp.exp(logs)) / jnp.exp(logs))


def log_gamma(key: Array, shape: Array) -> Array:
    """The logarithms of Gamma(shape) draws."""
    seed, small = seeds_for(key, shape.shape), shape < 1
    logs = _log_gamma_from_1(seed, jnp.where(small, shape + 1, shape))
    return logs - jnp.where(small, exponential_at(seed, jnp.uint32(0), shape.dtype) / shape, 0)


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
