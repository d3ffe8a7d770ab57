"""The likelihood surface of every model whose success probability depends on the index alone.

The odds of failure at index m are a + b y, with a = w2 / w1, b proportional to 1 / w1, and
y = (m / last index)**power. In (a, b) the closed simplex is a quadrant: a = 0 is the Ewens edge,
b = 0 is the constant rate, and the likelihood is smooth up to both.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._loops import fori_loop
from hbjax.data._exposure import TrialData
from hbjax.inference._bernoulli import Counts, bernoulli_loglik, outcomes, outcomes_gain
from hbjax.inference._status import Status
from hbjax.inference._surface import Limit, Point, Surface, huge, sum_rows
from hbjax.special._elementary import (
    largest_float,
    power_of,
    times_exp,
)

# The scan doubles 1/w from where the hazard falls by a fifth over the data, until w = 1/2.
FIRST_DOUBLING = -2
_SCAN_CHUNK = 10
# The power 0 is a limit of the model: one rate at the first trial, and another at all the rest.
_START_POWERS = (0.0, 0.125, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 16.0, 32.0, 64.0, 128.0)
# With w1 fixed, the scan of w2 has this many points.
_INTERCEPTS = 48
# The highest power searched: where every index is a node, and where some are interpolated.
_MAX_POWER, _MAX_INTERPOLATED_POWER = 128.0, 16.0


class HazardSurface(Surface):
    _leaves = (
        *("fixed", "columns", "rows", "bad", "empty", "scale", "last", "total", "first"),
        *("later_successes", "before_end"),
        *("last_success", "before_last_success", "at_last_success"),
    )
    _static = ("names", "extent", "head")
    extent: float
    head: int
    last: Array  # the highest index observed, at least 1
    total: Counts
    first: Counts  # at index 0
    later_successes: Array
    before_end: tuple[Array, Array]  # whether any trial precedes the last index, and the last two
    last_success: Array
    before_last_success: Counts
    at_last_success: Counts

    @classmethod
    def of(
        cls, names: tuple[str, ...], data: TrialData, fixed: dict[str, Array]
    ) -> "HazardSurface":
        """The surface of one data set."""
        grid, exposure = data._grid(fine="power" in names), data._exposure()
        successes, failures = exposure.on(grid)
        last, latest = exposure.last_index(), exposure.last_success()

        def before(m: Any) -> Counts:
            return Counts(exposure.successes_before(m), exposure.failures_before(m))

        total, leading = before(np.inf), before(latest)
        # Nodes past the data carry no weight, and are capped so that nothing overflows there.
        position = jnp.minimum(
            grid.nodes(data._dtype) / jnp.maximum(last, 1), 1.1 * math.exp(grid.width)
        )
        return cls._make(
            names=names,
            extent=grid.top,
            head=grid.head,
            fixed=fixed,
            columns=(position, successes, failures),
            rows=grid.rows_used(last),
            bad=data._is_bad(grid, exposure) | jnp.isnan(sum(fixed.values(), last)),
            empty=sum(total) == 0,
            scale=jnp.where(total.successes > 0, total.successes, 1.0),
            last=jnp.maximum(last, 1),
            total=total,
            first=Counts(successes[0], failures[0]),
            later_successes=exposure.successes_from(1),
            before_end=tuple((sum(before(m)) > 0) | (last + 1 == last) for m in (last, last - 1)),
            last_success=latest,
            before_last_success=leading,
            at_last_success=Counts(
                exposure.successes_from(latest),
                jnp.maximum(exposure.failures_before(latest + 1) - leading.failures, 0),
            ),
        )

    @property
    def free_weights(self) -> int:
        return 2 - len(self.fixed.keys() - {"power"})

    @property
    def free_power(self) -> bool:
        return "power" in self.names and "power" not in self.fixed

    @property
    def too_few(self) -> Array:
        """Whether fewer indices were observed than there are free parameters."""
        free = len(self.names) - len(self.fixed)
        return ~self.before_end[free - 2] if free > 1 else jnp.zeros_like(self.bad)

    @property
    def _stops_dead(self) -> Any:
        """Whether the power is infinite for want of a success past index 1.

        The rows from index 2 on are then certain, and are left out. With both weights free,
        `_step_limit` has that limit in closed form.
        """
        if not self.free_power or self.free_weights == 2:
            return np.False_
        return (self.last_success <= 1) & (self.last >= 2)

    def _raised(self, value: Array, power: Any) -> Array:
        return power_of(value, power) if "power" in self.names else value

    def _line(self, coefficients: Point) -> tuple[Array, Array, Any]:
        """a, b and the power."""
        power = coefficients[-1] if self.free_power else self.fixed.get("power")
        if self.free_weights == 2:
            return coefficients[0], coefficients[1], power
        fixed, stretch = self.fixed, self._raised(self.last, power)
        if self.free_weights == 0:
            return fixed["w2"] / fixed["w1"], stretch / fixed["w1"], power
        free = coefficients[0]
        if "w1" in fixed:
            return free, stretch / fixed["w1"], power
        if "w2" in fixed:
            return free * fixed["w2"], free * stretch, power
        return free, (1 + free) * (stretch / fixed["w"]), power

    def term(self, coefficients: Point, *row: Array) -> Array:
        position, successes, failures = row
        a, b, power = self._line(coefficients)
        failures = jnp.where(self._stops_dead & (position * self.last > 1.5), 0.0, failures)
        return outcomes(a + b * self._raised(position, power), successes, failures)

    def row_gain(self, new: Point, old: Point, *row: Array) -> Array:
        position, successes, failures = row
        index = position * self.last
        index = jnp.where(index < self.head - 0.5, jnp.round(index), index)

        def odds(w1: Array, w2: Array, power: Any = None) -> Array:
            return jnp.minimum((w2 + self._raised(index, power)) / w1, largest_float(w1) / 4)

        return outcomes_gain(odds(*new), odds(*old), successes, failures)

    def _infinite_weight(self, power: Any) -> Array:
        stretch = self._raised(self.last, power)
        return jnp.minimum(huge(stretch) * stretch, largest_float(stretch) * 1e-4)

    def parameters(self, coefficients: Point) -> Point:
        a, b, power = self._line(coefficients)
        w1 = self._raised(self.last, power) / jnp.where(b > 0, b, 1.0)
        w1 = self.fixed.get("w1", jnp.where(b > 0, w1, self._infinite_weight(power) / (1 + a)))
        weights = w1, self.fixed.get("w2", a * w1)
        if power is None:
            return weights
        steepest = math.log2(largest_float(a))
        return *weights, jnp.where(self._stops_dead, steepest, jnp.maximum(power, 1 / huge(a)))

    def locate(self, parameters: Point) -> tuple["HazardSurface", Point]:
        w1, w2, *power = parameters
        stretch = self._raised(self.last, power[0] if power else None)
        weights = (1 / w1,) if "w2" in self.fixed else (w2 / w1, stretch / w1)
        return self, weights[: self.free_weights] + tuple(power) * self.free_power

    def span(self, name: str) -> tuple[Any, Any, Any]:
        return (0.0, 0.5, self._max_power()) if name == "power" else super().span(name)

    def plateau(self, name: str) -> Any:
        if name == "power":
            return 8.0
        stretch = self._raised(self.last, self.fixed.get("power", jnp.ones_like(self.last)))
        return stretch if name == "w2" else np.inf

    def _max_power(self) -> Array:
        finite = 0.7 * math.log(largest_float(self.last)) / jnp.log(8 * self.last)
        # Well past the last success the hazard is all but 0, however it is interpolated.
        exact = (self.last < self.head) | (2 * self.last_success < self.head)
        return jnp.minimum(finite, jnp.where(exact, _MAX_POWER, _MAX_INTERPOLATED_POWER))

    def units(self) -> Point:
        # At a maximum the odds at an index are at least its failures over all the successes.
        # A tenth of such a bound leaves the coordinate logarithmic wherever a maximum can be.
        odds = jnp.where(self.total.failures > 0, self.total.failures / self.scale, 1.0)
        least = jnp.where(
            self.first.failures > 0, self.first.failures / self.scale, odds / self.last
        )
        weights: Point = (0.1 * least, 0.1 * odds)[: self.free_weights]
        if self.free_weights == 1 and "w2" in self.fixed:
            power = self._max_power() if self.free_power else self.fixed.get("power")
            weights = (0.1 * odds / (self.fixed["w2"] + self._raised(self.last, power)),)
        return weights + (jnp.full_like(odds, 0.5),) * self.free_power

    def ceilings(self) -> Point:
        top = largest_float(self.last) * 1e-3
        weights = tuple(top * jnp.minimum(unit, 1) for unit in self.units()[: self.free_weights])
        return weights + (self._max_power(),) * self.free_power

    def starts(self) -> tuple[Array, Any]:
        if not self.free_power:
            return self._starts_at(self.fixed.get("power"))

        def at(power: Array) -> Any:
            powers = jnp.minimum(power, self._max_power())
            mask, weights = self._starts_at(powers)
            return mask, (*weights, jnp.broadcast_to(powers[None], mask.shape))

        found = lax.map(at, jnp.asarray(_START_POWERS, self.last.dtype))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), found)

    def _starts_at(self, power: Any) -> tuple[Array, Point]:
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

    def _scan_intercept(self, power: Any) -> tuple[Array, Point]:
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
            at = a + (rise * self._raised(position, power))[None]
            return (failures[None] / at - successes[None]) / (1 + at)

        rising = sum_rows(slope, self.columns, jnp.max(self.rows)) > 0
        peak = rising & ~jnp.concatenate([rising[1:], jnp.zeros_like(rising[:1])])
        return peak.at[0].set(peak[0] | ~rising[0]), (a,)

    def _profile(self, u: Array, power: Any) -> tuple[Array, Array, Array]:
        """a, b and the slope in b, where the likelihood is level in w1 and b / (1 + a) = u.

        That curve is the profile over w2, and every stationary point lies on it.
        """
        count = jnp.max(self.rows)

        def surplus(position: Array, successes: Array, failures: Array) -> Array:
            rise = u * self._raised(position, power)[None]
            return (failures[None] - rise * successes[None]) / (1 + rise)

        a = sum_rows(surplus, self.columns, count) * (1 / self.scale)[None]
        b = u * (1 + a)

        def slope(position: Array, successes: Array, failures: Array) -> Array:
            y = self._raised(position, power)[None]
            odds = a + b * y
            return y * (failures[None] / odds - successes[None]) / (1 + odds)

        return a, b, sum_rows(slope, self.columns, count) * (1 + a + b)

    def _profile_grid(self, power: Any) -> tuple[Array, Array, Array]:
        """`_profile` at u = 0 and then at its doublings; a is 0 past a data set's last."""
        dtype, batch = self.last.dtype, self.last.shape
        stride = jnp.ones_like(self.last) if power is None else jnp.maximum(power, 1)
        reach = self._raised(self.last, power)
        needed = jnp.ceil((jnp.log2(reach) + 1 - FIRST_DOUBLING) / stride) + 2
        chunks = math.ceil((math.log2(2 * self.extent) + 2 - FIRST_DOUBLING) / _SCAN_CHUNK)

        def chunk(first: Any) -> tuple[Array, Array, Array]:
            j = (first + jnp.arange(_SCAN_CHUNK, dtype=dtype))[:, None]
            exponent = FIRST_DOUBLING + (j - 1) * (1 if power is None else stride[None])
            return self._profile(jnp.where(j == 0, 0.0, jnp.exp2(exponent)), power)

        def fill(i: Array, tables: Any) -> Any:
            parts = chunk((i * _SCAN_CHUNK).astype(dtype))
            return tuple(t.at[i].set(part) for t, part in zip(tables, parts, strict=True))

        if chunks == 1:
            a, b, slope = chunk(0)
        else:
            blank = (jnp.zeros((chunks, _SCAN_CHUNK, *batch), dtype),) * 3
            used = jnp.minimum(jnp.ceil(jnp.nanmax(needed) / _SCAN_CHUNK), chunks).astype(np.int32)
            a, b, slope = (t.reshape(-1, *batch) for t in fori_loop(np.int32(0), used, fill, blank))

        return jnp.where(jnp.arange(len(a), dtype=dtype)[:, None] < needed[None], a, 0.0), b, slope

    def _scan(self, power: Any) -> tuple[Array, Point]:
        """A start wherever the profile turns from rising to falling, and one on the Ewens edge."""
        a, b, slope = self._profile_grid(power)
        inside = a > 0
        following = lambda v: jnp.concatenate([v[1:], jnp.zeros_like(v[:1])])
        peak = inside & (slope > 0) & ~following(inside & (slope > 0))
        share = jnp.where(following(inside), slope / (slope - following(slope)), 0.0)
        share = jnp.where(peak, share, 0.0)
        on_edge = jnp.max(jnp.where(inside, b, 0.0), axis=0, keepdims=True)
        on_edge = jnp.maximum(on_edge, (self.total.failures / self.scale)[None])
        between = [v + share * jnp.where(share > 0, following(v) - v, 0.0) for v in (a, b)]
        return jnp.concatenate([peak, (self.first.failures == 0)[None]]), (
            jnp.concatenate([between[0], jnp.zeros_like(on_edge)]),
            jnp.concatenate([between[1], on_edge]),
        )

    def classify(self, coefficients: Point, on_edge: Array) -> Array:
        _, b, power = self._line(coefficients)
        status = jnp.where(on_edge, Status.BOUNDARY, Status.INTERIOR)
        if self.free_power:
            outside = (power <= 0) | (power >= 0.999 * self._max_power()) | self._stops_dead
            status = jnp.where(outside, Status.DEGENERATE, status)
        status = jnp.where(self.too_few, Status.DEGENERATE, status)
        return jnp.where(b == 0, Status.CONSTANT_RATE, status)

    def limits(self) -> list[Limit]:
        if self.free_weights == 0:
            return []
        fixed, one = self.fixed, jnp.ones_like(self.last)
        power = fixed.get("power", one)
        infinite, tiny = self._infinite_weight(power), one / huge(one)
        extra = (power,) * ("power" in self.names)

        def corner(applies: Array, w1: Any, w2: Any, loglik: Any = 0.0) -> Limit:
            return Limit(applies, True, Status.DEGENERATE, loglik * one, (w1, w2, *extra))

        no_success, no_failure = self.total.successes == 0, self.total.failures == 0
        only_first = (self.later_successes == 0) & ~no_success
        if self.free_weights == 1:
            if "w1" in fixed:
                return [corner(no_success, fixed["w1"], infinite * jnp.maximum(fixed["w1"], 1))]
            if "w" in fixed:
                w = fixed["w"]
                return [
                    corner(no_success, tiny * jnp.minimum(w, 1), jnp.where(w < np.inf, w, 1.0)),
                    corner(no_failure & (w == np.inf), infinite, 0 * one),
                ]
            w2 = fixed["w2"]
            impossible = jnp.where((w2 == 0) & (self.first.failures > 0), -np.inf, 0.0)
            return [
                *([self._step_limit()] if self.free_power else []),
                corner(
                    no_success | (only_first & (w2 == 0)),
                    tiny * jnp.where(w2 > 0, jnp.minimum(w2, 1), 1),
                    w2,
                    impossible,
                ),
                corner(no_failure, infinite * jnp.maximum(w2, 1), w2),
            ]
        constant, level = bernoulli_loglik(*self.total), self.total.weights(infinite)
        status = jnp.where(
            self.too_few & (self.rows <= 1 if self.free_power else True),
            Status.DEGENERATE,
            Status.CONSTANT_RATE,
        )
        return [
            *([self._step_limit()] if self.free_power else []),
            Limit(True, status == Status.DEGENERATE, status, constant, (*level, *extra)),
            corner(
                only_first & (self.rows > 1),
                *self.first.weights(tiny),
                bernoulli_loglik(*self.first),
            ),
            corner(no_failure, jnp.where(self.rows > 1, infinite, 1.0), 0 * one),
            corner(no_success, tiny, one),
        ]

    def _step_limit(self) -> Limit:
        """As the power grows: one rate, a lower one at the last success, and then none."""
        before, at, index = self.before_last_success, self.at_last_success, self.last_success
        drops, applies = at.rate < before.rate, index > 0
        if "w2" in self.fixed:  # w1 is then infinite, so no earlier trial can have failed
            applies, drops = (index > 1) & (before.failures == 0), at.failures > 0
            before = before._replace(successes=before.successes + 1)
        merged = Counts(before.successes + at.successes, before.failures + at.failures)
        loglik = jnp.where(
            drops, bernoulli_loglik(*before) + bernoulli_loglik(*at), bernoulli_loglik(*merged)
        )
        rates = jax.tree.map(lambda a, b: jnp.where(drops, a, b), before, merged)

        def model_at(power: Array) -> Point:
            at_index = power_of(index, power) / (before.rate / at.rate - 1)
            w1, w2 = rates.weights(
                jnp.where(drops, at_index, power_of(index * (index + 1), power / 2))
            )
            return w1, self.fixed.get("w2", w2), power

        # The steepest finite model stands in for the step.
        steepest = model_at(0.8 * math.log(largest_float(index)) / jnp.log(index + 1))
        nearest = model_at(self._max_power())
        endless = tuple(jnp.where(a > b, np.inf, a) for a, b in zip(steepest, nearest, strict=True))
        return Limit(applies, False, Status.DEGENERATE, loglik, steepest, (nearest, endless))
