"""Random variables that the samplers are built from.

A *seed* is a pair of 32-bit arrays. Hashed with a counter, it gives a stream of numbers, in which
each has its *place*. Each entry of a result has a seed of its own, and depends on that alone. So it
is the same in a tile, on a share of the devices, and in the whole array.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import namespace, static_size
from hbjax._core.types import Arrays, Pair, Shape, Values
from hbjax._numerics.elementary import log, log1p, log_near, polynomial
from hbjax._runtime import inside_a_trace, on_host, while_loop


def threefry(key: Arrays, counter: Pair) -> Pair:
    """JAX's hash, Threefry-2x32 of Salmon, Moraes, Dror and Shaw (2011).

    On a CPU JAX runs its rounds as a loop over arrays. With that, `WeibullTrials.sample` takes 4
    times as long.
    """
    keys = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    x = counter[0] + keys[0]
    y = counter[1] + keys[1]
    for group in range(1, 6):
        for rotation in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << rotation | y >> (32 - rotation))
        x = x + keys[group % 3]
        y = y + keys[(group + 1) % 3] + group
    return x, y


def seed_of(key: Array) -> Pair:
    """64 bits of any kind of key, as two plain numbers that pad and broadcast like any other."""
    if isinstance(key, int):
        raise TypeError(f"key is {key}, but must be a random key: pass key=jax.random.key({key})")
    words = on_host(jax.random.key_data(key))
    if words.ndim != 1:
        raise ValueError(f"key must be one key, but has shape {words.shape[:-1]}; use jax.vmap")
    with np.errstate(over="ignore"):
        return threefry((words[0], words[1]), (words[-2], words[-1]))


def places(shape: Shape) -> Values:
    """A different number for each entry."""
    size = static_size("the number of draws", math.prod(shape), 0, 2**32, "draw them in parts")
    return (jnp if inside_a_trace() else np).arange(size, dtype=np.uint32).reshape(shape)


def branch(seed: Arrays, number: Values | int) -> Pair:
    """A new seed for each number, as `jax.random.fold_in` gives a new key."""
    xp = namespace(*seed, number)
    high, low, number = xp.broadcast_arrays(*seed, xp.asarray(number).astype(np.uint32))
    return threefry((high, low), (number, ~number))  # a stream's counters have equal halves


def seeds_for(key: Array, shape: Shape) -> Pair:
    """A seed for each entry."""
    with np.errstate(over="ignore"):
        return branch(seed_of(key), places(shape))


def key_of(high: Array, low: Array) -> Array:
    """The JAX key with the two halves of one seed, for the samplers of `jax.random`."""
    return jax.random.wrap_key_data(jnp.stack([high, low]), impl="threefry2x32")


@jax.custom_jvp
def _log_gamma_from_1(seed: Arrays, shape: Array) -> Array:
    """The logarithms of Gamma(shape) draws for a shape >= 1, after Marsaglia and Tsang (2000).

    On a CPU JAX's own sampler draws one number at a time, and `sample_weights` then takes 4 times
    as long.
    """
    centre = shape - 1 / 3
    dtype = shape.dtype
    spread = lax.rsqrt(centre) / 3

    # A proposal is centre (1 + t)**3, for a normal t. It is accepted if an exponential draw exceeds
    # 3 centre excess, where the excess is t - t**2 / 2 + t**3 / 3 - log(1 + t).
    def propose(state: Pair) -> Pair:
        place, draws = state  # a draw is -1 until a proposal is accepted
        uniform = _signed_uniform(_bits_at(seed, place), dtype)
        t = spread * np.sqrt(2).item() * lax.erf_inv(uniform)
        series = t**4 * polynomial([(-1) ** j / (j + 4) for j in range(8)], t)
        excess = t - t**2 / 2 + t**3 / 3 - log1p(t, quick=True)  # which cancels for a small t
        excess = jnp.where(jnp.abs(t) < 0.02, series, excess)
        accepted = centre * excess < exponential_at(seed, place + 1, dtype) / 3
        return place + 2, jnp.where(accepted & (draws == -1), t, draws)

    start = jnp.uint32(1), jnp.where(jnp.isfinite(shape), -1, shape)
    t = while_loop(lambda state: (state[1] == -1).any(), propose, start)[1]
    return log(centre, quick=True) + 3 * log1p(t, quick=True)


@_log_gamma_from_1.defjvp
def _at_fixed_quantile(primals: tuple[Arrays, Array], tangents: tuple[Arrays, Array]) -> Pair:
    """A draw moves with the shape so that its cdf stays the same."""
    logs = _log_gamma_from_1(*primals)
    return logs, tangents[1] * (lax.random_gamma_grad(primals[1], jnp.exp(logs)) / jnp.exp(logs))


def log_gamma(seed: Arrays, shape: Array) -> Array:
    """The logarithms of Gamma(shape) draws."""
    # Gamma(shape) is Gamma(shape + 1) times U**(1 / shape), for a uniform U.
    small = shape < 1
    logs = _log_gamma_from_1(seed, jnp.where(small, shape + 1, shape))
    return logs - jnp.where(small, exponential(seed, shape.dtype) / shape, 0)


def log_beta(seed: Arrays, a: Array, b: Array) -> Array:
    """The logarithms of Beta(a, b) draws, which are 1 where b = 0."""
    # Beta(a, b) is A / (A + B), for gamma variables with the shapes a and b.
    weights = jnp.stack([a, b])
    seeds = tuple(map(jnp.stack, zip(branch(seed, 0), branch(seed, 1), strict=True)))
    logs = log_gamma(seeds, jnp.where(weights > 0, weights, 1.0))
    return jnp.where(b == 0, 0.0, -jax.nn.softplus(logs[1] - logs[0]))


def _bits_at(seed: Arrays, place: Array) -> Pair:
    return threefry(seed, (place, place))


def _signed_uniform(bits: Arrays, dtype: np.dtype) -> Array:
    """A uniform draw between -1 and 1. It has 63 random bits, so a tiny one has digits too."""
    high, low = bits
    whole, part = (half.astype(np.int32).astype(dtype) for half in (high >> 1, low >> 1))
    # XLA would repeat the hash for each use of the result, but it never repeats a division.
    signed_range = jnp.where(low & 1 == 1, -(2.0**31), 2.0**31).astype(dtype)
    return (whole + (part + 0.5) * 2.0**-31) / signed_range


def uniform_at(seed: Arrays, place: Array, dtype: np.dtype) -> Array:
    """The uniform draw between 0 and 1 at this place of a seed's stream."""
    return jnp.abs(_signed_uniform(_bits_at(seed, place), dtype))


def exponential(seed: Arrays, dtype: np.dtype) -> Array:
    """A standard exponential draw, from the seed's own bits.

    The sign of a uniform draw picks an end of (0, 1), and its size the distance from that end. So
    the far tail is as finely resolved as the near one, and no draw is 0 or infinite.
    """
    signed_uniform = _signed_uniform(seed, dtype)
    far = signed_uniform < 0
    distance = jnp.abs(signed_uniform) / 2
    uniform = jnp.where(far, distance, 1 - distance)
    return -log_near(uniform, jnp.where(far, distance - 1, -distance))


def exponential_at(seed: Arrays, place: Array, dtype: np.dtype) -> Array:
    """The standard exponential draw at this place of a seed's stream."""
    return exponential(_bits_at(seed, place), dtype)


def along_new_axis(seed: Arrays, length: int) -> Pair:
    """Seeds for the entries of a new last axis. The first ones do not depend on its length."""
    numbers = jnp.broadcast_to(jnp.arange(length), (*seed[0].shape, length))
    return branch(tuple(half[..., None] for half in seed), numbers)


def rarer_chance(weight: Array, against: Array) -> Array:
    """The chance of an event with these odds, or minus the chance of its opposite if that is less.

    Unlike a chance near 1, this one number keeps the digits of the rarer outcome.
    """
    return jnp.where(weight < against, weight, -against) / (weight + against)


def happens(uniform: Array, chance: Array) -> Array:
    """Whether an event of this `rarer_chance` occurs. Small uniforms give the rarer outcome."""
    return (uniform < jnp.abs(chance)) != jnp.signbit(chance)
