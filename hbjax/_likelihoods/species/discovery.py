"""The surface of sequences of discoveries, and where its climbs start.

At a given w every probability is linear in w1 and alpha, so the log-likelihood is concave in them.
Its peaks therefore differ in w, and a scan along the profile over w finds them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays, Pair
from hbjax._likelihoods.species.surface import START_SCALES, SpeciesSurface, Start
from hbjax._likelihoods.species.terms import Waits
from hbjax._numerics.elementary import log1p
from hbjax._numerics.gamma import rising_ratio
from hbjax._numerics.partials import quadratic_about
from hbjax._runtime import fori_loop
from hbjax._solver import Point, bounded_direction, earlier, later

# The scan halves w from this many times the longest sequence, down to the lowest. Past the most
# rungs, it takes longer strides.
_HIGHEST = 256.0
_LOWEST = 1 / 16
_MOST_RUNGS = 40
# Where the profile's slope in log w is below this, a peak may hide between two rungs.
_LEVEL = 0.5


def _reciprocal_sum(x: Array, n: Array) -> Array:
    """That of 1 / (x + j) for j < n, to three digits or so."""
    start = x + 0.5
    rest = jnp.maximum(n - 1, 0)
    near = 1 / (x + 0.6)
    far = 1 / (x + 0.6 + rest)
    others = log1p(rest / start, quick=True) - (near * near - far * far) / 24
    return (jnp.minimum(n, 1) + x * others) / jnp.where(n > 0, x, 1.0)


def _squares_sum(x: Array, n: Array) -> Array:
    """That of 1 / (x + j)**2, to a tenth."""
    return n / jnp.where(n > 0, x * (x + (n - 1) * x / (x + 0.55)), 1.0)


def _rough_derivatives(w1: Array, w2: Array, alpha: Array, *row: Array) -> tuple[Arrays, ...]:
    """One wait's slopes in w1 (at a given w), alpha and w2.

    Then its curvatures in the first two, and how those two move the third slope.
    """
    found, idle, failures, ended = row
    against = jnp.maximum(w2 + idle + found * (1 - alpha), 1e-6)
    opening = ended / (w1 + found * alpha)
    waiting = _reciprocal_sum(against, failures)
    whole = _reciprocal_sum(w1 + w2 + idle + found, failures + ended)
    slope = opening - waiting
    squares = _squares_sum(against, failures)
    bend = opening * opening + squares
    slopes = slope, found * slope, waiting - whole
    return slopes, (bend, found * bend, found**2 * bend), (squares, found * squares)


class _Rung(NamedTuple):
    """About the best model of one w, and the slope of the profile there in log w."""

    w: Array
    share: Array  # w1 / w
    alpha: Array
    slope: Array


class DiscoverySurface(SpeciesSurface):
    lanes = 32

    def term(self, coefficients: Point, *row: Array) -> Array:
        ratio = functools.partial(rising_ratio, quick=True)
        return Waits(*row).terms(*self._model(coefficients), ratio=ratio, quick=True)

    def term_about(self, centre: Point, *row: Array) -> Callable[[Point], Array]:
        waits = Waits(*row)
        ratio = quadratic_about(*waits.ratio_at(*self._model(centre)))
        return lambda at: waits.terms(*self._model(at), ratio=ratio)

    def _usual_starts(self) -> Iterator[Start]:
        """With a parameter fixed: a few values of w, on each branch."""
        n, k = self._typical_sample()
        w1, alpha = self._guess()
        for weight in [w1, *(n**scale for scale in START_SCALES[:-1])]:
            yield Start(True, True, weight, 0.0, alpha)
        for scale in START_SCALES[:-1]:
            w = n**scale
            discount = self.fixed.get("alpha", 0.5)
            growth = jnp.log1p(n / w)
            share = jnp.minimum(k / (w * growth * jnp.exp(discount * growth / 2) + 1), 0.9)
            yield Start(True, False, w * share, w * (1 - share), discount)

    def _inner_step(self, rung: _Rung, slopes: Pair, bends: Arrays) -> Pair:
        """Newton's, in the share and alpha. It goes only part of the way to where a chance is 0."""
        w, share, alpha, _ = rung
        toward_1 = lambda value, safe: jnp.where(safe, 1.0, 1 - (1 - value) / 4)
        x = share, alpha
        lower = share / 4, jnp.zeros_like(alpha)
        sure_start = (self.tally.late_starts == 0) & (alpha < 0.9)
        upper = toward_1(share, sure_start), toward_1(alpha, w * (1 - share) > 1)
        step, _ = bounded_direction(x, [-s for s in slopes], (bends[:2], bends[1:]), lower, upper)
        reach = jnp.ones_like(share)
        for at, move, low, high in zip(x, step, lower, upper, strict=True):
            reach = jnp.fmin(reach, 1.001 * jnp.abs((jnp.where(move < 0, low, high) - at) / move))
        share, alpha = (jnp.clip(x[i] + reach * step[i], lower[i], upper[i]) for i in (0, 1))
        return share, alpha

    def _improved(self, rung: _Rung) -> _Rung:
        w, share, alpha, _ = rung
        of_row = functools.partial(_rough_derivatives, w * share, w * (1 - share), alpha)
        slopes, bends, mixed = self.sum_rows(of_row, self.columns, self.rows.max())
        by_w1, by_alpha, by_w2 = slopes
        a, b, c = bends
        new = self._inner_step(rung, (w * by_w1, by_alpha), (w * a * w, w * b, c))
        up_w1 = w * (new[0] - share)
        up_alpha = new[1] - alpha
        by_w1 -= a * up_w1 + b * up_alpha
        by_w2 += mixed[0] * up_w1 + mixed[1] * up_alpha
        return _Rung(w, new[0], new[1], w * (by_w2 + new[0] * by_w1))

    def _scan(self) -> tuple[_Rung, Array]:
        """Rungs on a first axis, from the highest w down; and which is each data set's last."""
        found, idle, failures, _ = self.columns
        top = _HIGHEST * (jnp.max(found + idle + failures, axis=0) + 1)
        last = jnp.fmin(jnp.ceil(jnp.log2(top / _LOWEST)), _MOST_RUNGS - 1)
        ratio = (_LOWEST / top) ** (1 / last)

        def descend(i: Array, state: tuple[_Rung, _Rung]) -> tuple[_Rung, _Rung]:
            steps = jnp.where(i == 0, np.int32(5), np.int32(2))  # the first has no good guess
            rung = fori_loop(np.int32(0), steps, lambda _, at: self._improved(at), state[0])
            rungs = jax.tree.map(lambda all_, new: all_.at[i].set(new), state[1], rung)
            return rung._replace(w=rung.w * ratio), rungs

        zero = jnp.zeros_like(top)
        rate = (self.tally.species + 0.5) / (self.tally.draws + 1)
        blank = jnp.zeros((_MOST_RUNGS, *top.shape), top.dtype)
        start = _Rung(top, rate, zero, zero), _Rung(blank, blank, blank, blank)
        return fori_loop(np.int32(0), last.max().astype(np.int32) + 1, descend, start)[1], last

    def starts(self) -> tuple[Array, Point]:
        if self.fixed:
            return super().starts()
        (w, share, alpha, slope), last = self._scan()
        place = jnp.arange(_MOST_RUNGS, dtype=last.dtype)[:, None]
        rising = slope > 0
        inside = (place > 0) & (place < last[None])
        lowest = (place == last[None]) & ~rising
        # Once alpha has settled, the profile is a parabola in 1 / w. It may turn before its limit.
        endless = (alpha == later(alpha)) & (slope > 0.4 * later(slope))
        highest = (place == 0) & rising & ~endless
        turns = ~rising & later(rising) & (place < last[None])
        # Peaks lie close together where the best model moves onto an edge, or off one.
        size = jnp.abs(slope)
        ewens = (share == 1) & (earlier(share) < 1) & (jnp.minimum(size, earlier(size)) < _LEVEL)
        harmonic = (alpha == 0) & (later(alpha) > 0) & (jnp.minimum(size, later(size)) < _LEVEL)
        dips = (size < _LEVEL) & (size < earlier(size)) & (size < later(size))
        # The Pitman-Yor branch holds w2 at 0, and goes on below the scan, to w1 = -alpha.
        signed = (lowest | ewens) & (self.tally.late_starts == 0)[None]
        share = jnp.where(signed, 1.0, share)
        start = signed.astype(w.dtype), w * share, w * (1 - share), alpha
        return highest | turns | lowest | (inside & (ewens | harmonic | dips)), start
