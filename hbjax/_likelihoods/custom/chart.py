"""Coordinates that take the range of a parameter to the whole line."""

import math
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Output
from hbjax._numerics.elementary import epsilon, is_double, near_infinity
from hbjax._parametric import Interval
from hbjax._solver import Span


class Chart(NamedTuple):
    """The logarithm, the logit or the inverse hyperbolic sine, as suits the interval."""

    interval: Interval

    def _by_range(self, unit: Output, positive: Output, real: Output) -> Output:
        """The one that is for this interval: from 0 to 1, from 0 on, or the whole line."""
        infinite_ends = np.isinf(self.interval.ends).sum()
        return (unit, positive, real)[infinite_ends]

    def coordinate(self, value: Array) -> Array:
        xp = namespace(value)
        logit = lambda v: xp.log(v / (1 - v))
        return self._by_range(logit, xp.log, xp.arcsinh)(value)

    def value(self, x: Array) -> Array:
        xp = namespace(x)
        sigmoid = jax.nn.sigmoid if xp is jnp else lambda x: 1 / (1 + xp.exp(-x))
        return self._by_range(sigmoid, xp.exp, xp.sinh)(x)

    def slope(self, value: Array) -> Array:
        """The derivative of the value in the coordinate, as a function of the value."""
        formula = self._by_range(
            unit=lambda v: v * (1 - v),
            positive=lambda v: v,
            real=lambda v: namespace(v).hypot(1, v),
        )
        return formula(value)

    def bend(self, value: Array) -> Array:
        """The second derivative of the value in the coordinate, as a function of the value."""
        formula = self._by_range(
            unit=lambda v: v * (1 - v) * (1 - 2 * v), positive=lambda v: v, real=lambda v: v
        )
        return formula(value)

    def box(self, like: Array) -> tuple[Array, Array]:
        """The coordinates that stand in for the two ends."""
        far = math.log(near_infinity(like))
        top = far if self.interval.high == np.inf else -math.log(epsilon(like))
        return jnp.full_like(like, -far), jnp.full_like(like, top)

    def nearest_end(self, xp: ModuleType, value: Array) -> Array:
        """The end of the interval on the value's side of the coordinate 0."""
        low, high = self.interval.ends
        middle = self._by_range(unit=0.5, positive=1.0, real=0.0)
        return xp.where(value > middle, xp.full_like(value, high), low)


class ChartSpan(Span):
    """Steps are even in the coordinate."""

    _leaves = ("bounds", "domain")
    _static = ("chart",)
    chart: Chart

    @classmethod
    def about(cls, chart: Chart, best: Array, margin: Array) -> Self:
        """It stops well inside the box, where the other parameters can still follow."""
        x = chart.coordinate(best)
        reach = 18.0 if is_double(best) else 11.5
        ends = jnp.minimum(x - margin, -reach), jnp.maximum(x + margin, reach)
        bounds = jnp.stack([chart.value(jnp.clip(end, *chart.box(best))) for end in ends])
        domain = jnp.stack([jnp.full_like(best, end) for end in chart.interval.ends])
        return cls._make(chart=chart, bounds=bounds, domain=domain)

    def moved(self, value: Array, step: Array) -> Array:
        return self.chart.value(self.chart.coordinate(value) + step)

    def step(self, value: Array, target: Array) -> Array:
        return self.chart.coordinate(target) - self.chart.coordinate(value)

    def pace(self, value: Array) -> Array:
        return self.chart.slope(value)

    def between(self, ends: Array, shares: Array) -> Array:
        # Toward an open end the likelihood levels off, so there the values thin out. They are even
        # in arctan((x - centre) / scale), for a stretch that stays near the closed ends.
        xp = namespace(ends)
        x = self.chart.coordinate(ends)
        open_low, open_high = ends == self.bounds
        low = xp.where(open_low, xp.where(open_high, -2.0, x[1] - 3), x[0])
        high = xp.where(open_high, xp.where(open_low, 2.0, x[0] + 3), x[1])
        centre = ((low + high) / 2)[None]
        scale = (high - low + epsilon(x))[None]
        angles = xp.arctan((x - centre) / scale)
        turned = (1 - shares) * angles[:1] + shares * angles[1:]
        return self.chart.value(centre + scale * xp.tan(turned))
