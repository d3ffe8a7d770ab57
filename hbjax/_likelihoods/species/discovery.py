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
from hbjax._likelihoods.species.terms import WaitRows
from hbjax._numerics.elementary import log1p
from hbjax._numerics.gamma import log_rising_ratio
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
    """The sum of 1 / (x + j) over j < n, to three digits or so, by the midpoint rule."""
    start = x + 0.5
    rest = jnp.maximum(n - 1, 0)
    near = 1 / (x + 0.6)
    far = 1 / (x + 0.6 + rest)
    others = log1p(rest / start, quick=True) - (near * near - far * far) / 24
    return (jnp.minimum(n, 1) + x * others) / jnp.where(n > 0, x, 1.0)


def _squares_sum(x: Array, n: Array) -> Array:
    """The sum of 1 / (x + j)**2 over j < n, to a tenth."""
    return n / jnp.where(n > 0, x * (x + (n - 1) * x / (x + 0.55)), 1.0)


def _rough_derivatives(w1: Array, w2: Array, alpha: Array, *row: Array) -> tuple[Arrays, ...]:
    """The derivatives of one wait's log-likelihood, with w held whenever w1 moves.

    With k species found in n draws, and sums over the draws j of the wait, that is

        ended log(w1 + k alpha) + sum log(against + j) - sum log(w + n + j).

    Returns:
        Its slopes in w1, alpha and w2. Minus its second derivatives in (w1, w1), (w1, alpha) and
        (alpha, alpha). The derivatives of the slope in w2, in w1 and in alpha.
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
    """Its rows are `WaitRows`, and with nothing fixed its starts come from the scan."""

    lanes = 32

    def term(self, coefficients: Point, *row: Array) -> Array:
        ratio = functools.partial(log_rising_ratio, quick=True)
        return WaitRows(*row).terms(*self._model(coefficients), ratio=ratio, quick=True)

    def term_about(self, centre: Point, *row: Array) -> Callable[[Point], Array]:
        waits = WaitRows(*row)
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
        """Newton's step in the share and alpha. It stops short of where a chance would be 0."""
        w, share, alpha, _ = rung
        toward_1 = lambda value, safe: jnp.where(safe, 1.0, 1 - (1 - value) / 4)
        x = share, alpha
        lower = share / 4, jnp.zeros_like(alpha)
        sure_start = (self.totals.late_starts == 0) & (alpha < 0.9)
        upper = toward_1(share, sure_start), toward_1(alpha, w * (1 - share) > 1)
        step, _ = bounded_direction(x, [-s for s in slopes], (bends[:2], bends[1:]), lower, upper)
        reach = jnp.ones_like(share)
        for at, move, low, high in zip(x, step, lower, upper, strict=True):
            reach = jnp.fmin(reach, 1.001 * jnp.abs((jnp.where(move < 0, low, high) - at) / move))
        share, alpha = (jnp.clip(x[i] + reach * step[i], lower[i], upper[i]) for i in (0, 1))
        return share, alpha

    def _improved(self, rung: _Rung) -> _Rung:
        """The rung after one step toward the best share and alpha of its w."""
        w, share, alpha, _ = rung
        of_row = functools.partial(_rough_derivatives, w * share, w * (1 - share), alpha)
        slopes, curvatures, mixed = self.sum_rows(of_row, self.columns, self.rows.max())
        in_w1, in_alpha, in_w2 = slopes
        in_w1_w1, in_w1_alpha, in_alpha_alpha = curvatures
        # Since w1 = w share, each derivative in the share has the factor w.
        new_share, new_alpha = self._inner_step(
            rung, (w * in_w1, in_alpha), (w * in_w1_w1 * w, w * in_w1_alpha, in_alpha_alpha)
        )
        # The slopes at the new point, to first order, give that of the profile in log w.
        w1_change = w * (new_share - share)
        alpha_change = new_alpha - alpha
        in_w1 -= in_w1_w1 * w1_change + in_w1_alpha * alpha_change
        in_w2 += mixed[0] * w1_change + mixed[1] * alpha_change
        return _Rung(w, new_share, new_alpha, w * (in_w2 + new_share * in_w1))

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
        rate = (self.totals.species + 0.5) / (self.totals.draws + 1)
        blank = jnp.zeros((_MOST_RUNGS, *top.shape), top.dtype)
        start = _Rung(top, rate, zero, zero), _Rung(blank, blank, blank, blank)
        return fori_loop(np.int32(0), last.max().astype(np.int32) + 1, descend, start)[1], last

    def starts(self) -> tuple[Array, Point]:
        if self.fixed:
            return super().starts()
        (w, share, alpha, slope), last = self._scan()
        place = jnp.arange(_MOST_RUNGS, dtype=last.dtype)[:, None]
        rising = slope > 0

        # The profile peaks below the scan, above it, or between a rung and the next.
        lowest = (place == last[None]) & ~rising
        # Once alpha has settled, the profile is a parabola in 1 / w. It may turn before its limit.
        endless = (alpha == later(alpha)) & (slope > 0.4 * later(slope))
        highest = (place == 0) & rising & ~endless
        turns = ~rising & later(rising) & (place < last[None])

        # Where it is nearly level, a peak may hide between two rungs whose slopes have one sign.
        # That happens where the best model moves onto an edge or off one, or the slope dips.
        size = jnp.abs(slope)
        ewens = (share == 1) & (earlier(share) < 1) & (jnp.minimum(size, earlier(size)) < _LEVEL)
        harmonic = (alpha == 0) & (later(alpha) > 0) & (jnp.minimum(size, later(size)) < _LEVEL)
        dips = (size < _LEVEL) & (size < earlier(size)) & (size < later(size))
        inside = (place > 0) & (place < last[None])
        may_hide = inside & (ewens | harmonic | dips)

        # The Pitman-Yor branch holds w2 at 0, and goes on below the scan, to w1 = -alpha.
        signed = (lowest | ewens) & (self.totals.late_starts == 0)[None]
        share = jnp.where(signed, 1.0, share)
        start = signed.astype(w.dtype), w * share, w * (1 - share), alpha
        return highest | turns | lowest | may_hide, start
