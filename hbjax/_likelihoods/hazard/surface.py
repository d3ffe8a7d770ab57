"""Where the climbs start: at every peak of a scan along the profile of the likelihood."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Arrays, Operand, Pair
from hbjax._likelihoods.hazard.limits import hazard_limits
from hbjax._likelihoods.hazard.odds import HazardOdds, Power
from hbjax._likelihoods.hazard.screen import promising
from hbjax._numerics.elementary import power_of, times_exp
from hbjax._runtime import fori_loop, sum_rows
from hbjax._solver import Limit, Point

# The scan doubles 1/w from where the hazard falls by a fifth over the data, until w = 1/2.
FIRST_DOUBLING = -2

_SCAN_CHUNK = 16  # the most points that it takes at once
# A high power makes the hazard fall at some index, and each index may have a peak. For each
# doubling of that index the scan has one point, or with a fixed power up to this many.
_FINENESS = 16

# The power 0 is a limit of the model: one rate at the first trial, and another at all the rest.
_START_POWERS = (0.0, 0.125, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 16.0, 32.0, 64.0, 128.0)
# With w1 fixed, the scan of w2 has this many points.
_INTERCEPTS = 48


class HazardSurface(HazardOdds):
    """The odds' coordinates, with the starts and the limits that make the search global."""

    def limits(self) -> list[Limit]:
        return hazard_limits(self)

    def starts(self) -> tuple[Array, Point]:
        if not self.free_power:
            return self._starts_at(self.fixed.get("power"))

        def at(pair: Array) -> tuple[Array, Point]:
            before, powers = (jnp.minimum(power, self.max_power()) for power in pair)
            mask, weights = self._starts_at(powers)
            power = jnp.broadcast_to(powers[None], mask.shape)
            return mask & (powers != before)[None], (*weights, power)

        pairs = list(itertools.pairwise((-1.0, *_START_POWERS)))
        found = lax.map(at, jnp.asarray(pairs, self.last.dtype))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), found)

    def promising(self, waiting: Array, starts: Point) -> Pair:
        return promising(self, waiting, starts, _START_POWERS)

    def _starts_at(self, power: Power) -> tuple[Array, Point]:
        """The starts of the free weights at one power, with a mask of those that are wanted."""
        if self.free_weights == 2:
            return self._scan(power)
        if self.free_weights == 1 and "w1" in self.fixed:
            return self._scan_intercept(power)
        # There is one peak. With w2 fixed the log-likelihood is concave in log w1, as a logistic
        # regression's is. With w fixed the hazards are linear in w1, so it is concave in w1.
        guess = (self.total.failures + 0.01 * self.scale) / self.scale
        if "w2" in self.fixed:
            guess = guess / (self.fixed["w2"] + jnp.sqrt(self._raised(self.last, power)))
        return jnp.ones((1, *guess.shape), bool), (guess[None],)[: self.free_weights]

    def _scan_intercept(self, power: Power) -> tuple[Array, Point]:
        """With w1 fixed: a start wherever the likelihood turns from rising in a to falling."""
        rise = self._raised(self.last, power) / self.fixed["w1"]
        odds = (self.total.failures + 0.01 * self.scale) / self.scale
        # The slope is positive below the odds of index 0 against all successes. Without failures
        # there, it is level below the odds of index 1. It is negative above `high`.
        level = 0.1 * jnp.minimum(jnp.minimum(1 / self.fixed["w1"], 1), odds)
        low = jnp.where(self.first.failures > 0, 0.5 * self.first.failures / self.scale, level)
        high = 2 * (odds + jnp.sqrt(odds) * jnp.sqrt(rise))
        steps = jnp.linspace(0, 1, _INTERCEPTS, dtype=odds.dtype)[:, None]
        a = times_exp(low[None], steps * (jnp.log(high) - jnp.log(low))[None])

        def slope(position: Array, successes: Array, failures: Array) -> Array:
            at = a + (rise * self._y(position, power))[None]
            return (failures[None] / at - successes[None]) / (1 + at)

        rising = sum_rows(slope, self.columns, jnp.max(self.rows)) > 0
        peak = rising & ~_following(rising)
        return peak.at[0].set(peak[0] | ~rising[0]), (a,)

    def _profile(self, u: Array, power: Power) -> tuple[Array, Array, Array]:
        """a, b and the slope in b, where the likelihood is level in w1 and b / (1 + a) = u.

        That curve is the profile over w2, and every stationary point lies on it.
        """
        count = jnp.max(self.rows)

        # On that curve, a = sum((failures - u y successes) / (1 + u y)) / sum(successes).
        def surplus(position: Array, successes: Array, failures: Array) -> Array:
            rise = u * self._y(position, power)[None]
            return (failures[None] - rise * successes[None]) / (1 + rise)

        a = sum_rows(surplus, self.columns, count) * (1 / self.scale)[None]
        b = u * (1 + a)

        def slope(position: Array, successes: Array, failures: Array) -> Array:
            y = self._y(position, power)[None]
            odds = a + b * y
            return y * (failures[None] / odds - successes[None]) / (1 + odds)

        return a, b, sum_rows(slope, self.columns, count) * (1 + a + b)

    def _profile_grid(self, power: Power) -> tuple[Array, Array, Array]:
        """`_profile` at u = 0 and then at rising powers of 2; a is 0 past a data set's last."""
        dtype = self.last.dtype
        batch = self.last.shape
        # Each point is `stride` doublings past the one before. A data set has `needed` of them, and
        # `most` is a static bound on that. Only the chunks that some data set needs are worked out.
        fineness = _FINENESS if "power" in self.fixed else 1
        stride = jnp.ones_like(self.last)
        if power is not None:
            stride = jnp.maximum(jnp.clip(power, 1, 2), power / fineness)
        reach = self._raised(self.last, power)
        needed = jnp.ceil((jnp.log2(reach) + 1 - FIRST_DOUBLING) / stride) + 2
        doublings = math.log2(2 * self.extent)
        in_a_float = jnp.finfo(dtype).maxexp
        most = max(doublings, min(fineness * doublings, in_a_float / 2)) + 2 - FIRST_DOUBLING
        chunks = math.ceil(most / _SCAN_CHUNK)
        size = math.ceil(most / chunks)

        def chunk(first: Operand) -> tuple[Array, Array, Array]:
            j = (first + jnp.arange(size, dtype=dtype))[:, None]
            exponent = FIRST_DOUBLING + (j - 1) * (1 if power is None else stride[None])
            return self._profile(jnp.where(j == 0, 0.0, jnp.exp2(exponent)), power)

        def fill(i: Array, tables: Arrays) -> Arrays:
            parts = chunk((i * size).astype(dtype))
            return tuple(t.at[i].set(part) for t, part in zip(tables, parts, strict=True))

        if chunks == 1:
            a, b, slope = chunk(0)
        else:
            blank = (jnp.zeros((chunks, size, *batch), dtype),) * 3
            used = jnp.minimum(jnp.ceil(jnp.nanmax(needed) / size), chunks).astype(np.int32)
            a, b, slope = (t.reshape(-1, *batch) for t in fori_loop(np.int32(0), used, fill, blank))

        return jnp.where(jnp.arange(len(a), dtype=dtype)[:, None] < needed[None], a, 0.0), b, slope

    def _scan(self, power: Power) -> tuple[Array, Point]:
        """A start wherever the profile turns from rising to falling, and one on the Ewens edge."""
        a, b, slope = self._profile_grid(power)
        inside = a > 0
        rising = inside & (slope > 0)
        is_peak = rising & ~_following(rising)

        # The peak is about where the slope crosses 0, this share of the way to the next point.
        share = jnp.where(_following(inside), slope / (slope - _following(slope)), 0.0)
        share = jnp.where(is_peak, share, 0.0)
        interpolated = lambda v: v + share * jnp.where(share > 0, _following(v) - v, 0.0)
        a_at_peak = interpolated(a)
        b_at_peak = interpolated(b)
        if power is not None:  # the points of the scan may be many orders of magnitude apart
            geometric = b * power_of(_following(b) / b, share, True)
            b_at_peak = jnp.where((share > 0) & (b > 0), geometric, b_at_peak)

        # The edge a = 0 is possible only if no first trial failed.
        b_on_edge = jnp.max(jnp.where(inside, b, 0.0), axis=0, keepdims=True)
        b_on_edge = jnp.maximum(b_on_edge, (self.total.failures / self.scale)[None])
        wanted = jnp.concatenate([is_peak, (self.first.failures == 0)[None]])
        a = jnp.concatenate([a_at_peak, jnp.zeros_like(b_on_edge)])
        return wanted, (a, jnp.concatenate([b_at_peak, b_on_edge]))


def _following(scanned: Array) -> Array:
    """At each point of a scan, the value at the next; 0 or false at the last."""
    return jnp.concatenate([scanned[1:], jnp.zeros_like(scanned[:1])])
