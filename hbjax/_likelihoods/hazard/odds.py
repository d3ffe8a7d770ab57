"""The coordinates in which the harmonic and the power hazard are climbed.

The odds of failure at index m are a + b y, with a = w2 / w1, b proportional to 1 / w1, and
y = (m / last index)**power. In (a, b) the closed simplex is a quadrant: a = 0 is the Ewens edge,
b = 0 is the constant rate, and the likelihood is smooth up to both.
"""

import math
from typing import Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import round_up
from hbjax._core.types import Operand, Pair, Params
from hbjax._likelihoods.bernoulli import Counts, outcomes, outcomes_gain
from hbjax._likelihoods.weights import LogSpan, WeightSurface
from hbjax._numerics.elementary import capped_exp, largest_float, log, near_infinity, power_of
from hbjax._solver import Optimum, Point, Status
from hbjax.data import TrialForm

# The highest power searched: where every index is a node, and where some are interpolated.
_MAX_POWER = 128.0
_MAX_INTERPOLATED_POWER = 16.0

Power: TypeAlias = Array | None  # None in the harmonic model


class HazardOdds(WeightSurface):
    """Its columns are each row's position m / last, its successes and its failures.

    The coefficients are those of (a, b, power) that are free. With one weight fixed, a and b both
    follow from a single coefficient.
    """

    _leaves = (
        *("fixed", "columns", "rows", "bad", "empty", "scale", "last", "total", "first"),
        *("later_successes", "before_end"),
        *("last_success", "before_last_success", "at_last_success"),
    )
    _static = ("names", "extent", "head")
    extent: float  # a static bound on the indices
    head: int  # the indices below this are exact, and later ones are interpolated
    last: Array  # the highest index observed, at least 1
    total: Counts
    first: Counts  # at index 0
    later_successes: Array
    before_end: Pair  # whether any trial precedes the last index, and the last two
    last_success: Array
    before_last_success: Counts
    at_last_success: Counts

    @classmethod
    def of(cls, names: tuple[str, ...], data: TrialForm, fixed: Params) -> Self:
        """The surface of one data set."""
        grid = data.grid(fine="power" in names)
        exposure = data.exposure()
        successes, failures = exposure.on(grid)
        last = exposure.last_index()
        latest = exposure.last_success()

        def before(m: Operand) -> Counts:
            return Counts(exposure.successes_before(m), exposure.failures_before(m))

        total = before(np.inf)
        leading = before(latest)
        # Nodes past the data carry no weight, and are capped so that nothing overflows there.
        position = grid.nodes(data.dtype) / jnp.maximum(last, 1)
        position = jnp.minimum(position, 1.1 * math.exp(grid.width))
        return cls._make(
            names=names,
            extent=grid.top,
            head=grid.head,
            fixed=fixed,
            columns=(log(position) if "power" in names else position, successes, failures),
            rows=grid.rows_used(last),
            bad=data.is_bad_on(grid, exposure) | jnp.isnan(sum(fixed.values(), last)),
            empty=sum(total) == 0,
            scale=jnp.where(total.successes > 0, total.successes, 1.0),
            last=jnp.maximum(last, 1),
            total=total,
            first=Counts(successes[0], failures[0]),
            later_successes=exposure.successes_from(1),
            before_end=tuple(exposure.any_before(m) | (last + 1 == last) for m in (last, last - 1)),
            last_success=latest,
            before_last_success=leading,
            at_last_success=Counts(
                exposure.successes_from(latest),
                jnp.maximum(exposure.failures_before(latest + 1) - leading.failures, 0),
            ),
        )

    @property
    def free_weights(self) -> int:
        """How many of w1 and w2 are estimated."""
        return 2 - len(self.fixed.keys() - {"power"})

    @property
    def free_power(self) -> bool:
        return "power" in self.names and "power" not in self.fixed

    @property
    def lanes(self) -> int | None:  # type: ignore[override]
        """Climbs in the power differ much in length. The longer the rows, the fewer go together."""
        return max(2**12 // round_up(len(self.columns[0])), 8) if self.free_power else None

    @property
    def too_few(self) -> Array:
        """Whether fewer indices were observed than there are free parameters."""
        free = len(self.names) - len(self.fixed)
        return ~self.before_end[free - 2] if free > 1 else jnp.zeros_like(self.bad)

    @property
    def _stops_dead(self) -> Array | bool:
        """Whether the power is infinite for want of a success past index 1.

        The rows from index 2 on are then certain, and are left out. With both weights free,
        `limits._step` has that limit in closed form.
        """
        if not self.free_power or self.free_weights == 2:
            return False
        return (self.last_success <= 1) & (self.last >= 2)

    def _raised(self, value: Array, power: Power) -> Array:
        """value**power, in a model that has a power."""
        return value if power is None or "power" not in self.names else power_of(value, power, True)

    def _y(self, position: Array, power: Power) -> Array:
        """The y of a row. With a power, the first column holds the positions' logarithms."""
        if power is None:
            return position
        first = position == -np.inf
        return capped_exp(jnp.where(first, -np.inf, power * jnp.where(first, 0.0, position)))[0]

    def _index(self, position: Array) -> Array:
        """The index m of a row."""
        index = self.last * (jnp.exp(position) if "power" in self.names else position)
        return jnp.where(index < self.head - 0.5, jnp.round(index), index)

    def _line(self, coefficients: Point) -> tuple[Array, Array, Power]:
        """a, b and the power."""
        power = coefficients[-1] if self.free_power else self.fixed.get("power")
        if self.free_weights == 2:
            return coefficients[0], coefficients[1], power
        fixed = self.fixed
        stretch = self._raised(self.last, power)
        if self.free_weights == 0:
            return fixed["w2"] / fixed["w1"], stretch / fixed["w1"], power
        free = coefficients[0]  # 1 / w1 if w2 is fixed, and otherwise a
        if "w1" in fixed:
            return free, stretch / fixed["w1"], power
        if "w2" in fixed:
            return free * fixed["w2"], free * stretch, power
        return free, (1 + free) * (stretch / fixed["w"]), power

    def term(self, coefficients: Point, *row: Array) -> Array:
        position, successes, failures = row
        a, b, power = self._line(coefficients)
        if self._stops_dead is not False:
            failures = jnp.where(self._stops_dead & (self._index(position) > 1), 0.0, failures)
        return outcomes(a + b * self._y(position, power), successes, failures)

    def row_gain(self, new: Point, old: Point, *row: Array) -> Array:
        position, successes, failures = row
        index = self._index(position)

        def odds(w1: Array, w2: Array, power: Power = None) -> Array:
            return jnp.minimum((w2 + self._raised(index, power)) / w1, largest_float(w1) / 4)

        return outcomes_gain(odds(*new), odds(*old), successes, failures)

    def infinite_weight(self, power: Power) -> Array:
        """The finite w that stands for a constant rate over these data."""
        stretch = self._raised(self.last, power)
        return jnp.minimum(near_infinity(stretch) * stretch, largest_float(stretch) * 1e-4)

    def parameters(self, coefficients: Point) -> Point:
        a, b, power = self._line(coefficients)
        w1 = self._raised(self.last, power) / jnp.where(b > 0, b, 1.0)
        w1 = self.fixed.get("w1", jnp.where(b > 0, w1, self.infinite_weight(power) / (1 + a)))
        weights = w1, self.fixed.get("w2", a * w1)
        if power is None:
            return weights
        steepest = math.log2(largest_float(a))
        power = jnp.maximum(power, 1 / near_infinity(a))
        return *weights, jnp.where(self._stops_dead, steepest, power)

    def locate(self, parameters: Point) -> tuple[Self, Point]:
        w1, w2, *power = parameters
        stretch = self._raised(self.last, power[0] if power else None)
        weights = (1 / w1,) if "w2" in self.fixed else (w2 / w1, stretch / w1)
        free_power = tuple(power) if self.free_power else ()
        return self.enter(weights[: self.free_weights] + free_power)

    def span(self, name: str, best: Optimum) -> LogSpan:
        if name != "power":
            return super().span(name, best)
        span = LogSpan.of(self.scale, 0.0, 0.5, self.max_power(), 8.0)
        return span._replace(domain=span.domain.at[1].set(np.inf))

    def plateau(self, name: str) -> Operand:
        stretch = self._raised(self.last, self.fixed.get("power", jnp.ones_like(self.last)))
        return stretch if name == "w2" else np.inf

    def max_power(self) -> Array:
        """The highest power that is searched: its clock stays finite, and its hazard accurate."""
        finite = 0.7 * math.log(largest_float(self.last)) / jnp.log(8 * self.last)
        # Well past the last success the hazard is all but 0, however it is interpolated.
        exact = (self.last < self.head) | (2 * self.last_success < self.head)
        return jnp.minimum(finite, jnp.where(exact, _MAX_POWER, _MAX_INTERPOLATED_POWER))

    def units(self) -> Point:
        # At a maximum the odds at an index are at least its failures over all the successes.
        # A tenth of such a bound leaves the coordinate logarithmic wherever a maximum can be.
        odds = jnp.where(self.total.failures > 0, self.total.failures / self.scale, 1.0)
        early = self.first.failures
        least = jnp.where(early > 0, early / self.scale, odds / self.last)
        weights: Point = (0.1 * least, 0.1 * odds)[: self.free_weights]
        if self.free_weights == 1 and "w2" in self.fixed:
            power = self.max_power() if self.free_power else self.fixed.get("power")
            weights = (0.1 * odds / (self.fixed["w2"] + self._raised(self.last, power)),)
        return (*weights, jnp.full_like(odds, 0.5)) if self.free_power else weights

    def ceilings(self) -> Point:
        top = largest_float(self.last) * 1e-3
        weights = tuple(top * jnp.minimum(unit, 1) for unit in self.units()[: self.free_weights])
        return (*weights, self.max_power()) if self.free_power else weights

    def classify(self, x: Point, on_edge: Array) -> Array:
        _, b, power = self._line(self.coefficients(x))
        status = super().classify(x, on_edge)
        if self.free_power and power is not None:
            outside = (power <= 0) | (power >= 0.999 * self.max_power()) | self._stops_dead
            status = jnp.where(outside, Status.DEGENERATE, status)
        status = jnp.where(self.too_few, Status.DEGENERATE, status)
        return jnp.where(b == 0, Status.CONSTANT_RATE, status)
