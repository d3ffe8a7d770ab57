"""How far apart two models are, as `homogeneity_test` sees them in one unit of each arm.

If the arms come from a and b, their pooled fit tends to the model c that is nearest to both. The
test's statistic then grows, for each unit of an arm, by

    2 [KL(a, c) + KL(b, c)],

where KL(a, c) is the log-likelihood of a less that of c, both as expected under a.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Names, Pair, Params
from hbjax._likelihoods import Chart, Likelihood
from hbjax._numerics.elementary import epsilon, product
from hbjax._parametric import is_valid, model_at, space_of, vector_of
from hbjax._runtime import while_loop
from hbjax._solver import Factors, Matrix, Point, as_matrix, newton
from hbjax.designs import Mixture
from hbjax.models import Model

_MOST_STEPS = 100
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class FreeCoordinates(NamedTuple):
    """The free parameters, each on its logarithm or logit. It is static under `jit`."""

    model: type[Model]
    held: Names

    @property
    def _has_total(self) -> bool:
        return "w" in self.held and "w" not in space_of(self.model).names

    @property
    def free(self) -> Names:
        settled = (*self.held, *["w2"] * self._has_total)
        return tuple(name for name in space_of(self.model).names if name not in settled)

    def _chart(self, name: str) -> tuple[Chart, float]:
        """With the lower end of its range, if that is finite."""
        interval = space_of(self.model).ranges[name]
        return Chart(interval), interval.low if interval.low > -np.inf else 0.0

    def coordinates(self, model: Model) -> Array:
        def coordinate(name: str) -> Array:
            chart, low = self._chart(name)
            value = getattr(model, name)
            return jnp.clip(chart.coordinate(value - low), *chart.box(value))

        return jnp.stack(list(map(coordinate, self.free)))

    def model_at(self, x: Array, fixed: Params) -> Model:
        values = dict(fixed)
        for name, at in zip(self.free, x, strict=True):
            chart, low = self._chart(name)
            values[name] = low + chart.value(jnp.clip(at, *chart.box(at)))
        if self._has_total:
            values["w2"] = values["w"] - values["w1"]
        return model_at(self.model, [values[name] for name in space_of(self.model).names])


def _expansion(loss: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Matrix]:
    """Its value, gradient and Hessian."""

    def with_slopes(x: Array) -> tuple[Array, Pair]:
        gradient, value = jax.jacfwd(lambda x: (loss(x),) * 2, has_aux=True)(x)
        return gradient, (gradient, value)

    hessian, (gradient, value) = jax.jacfwd(with_slopes, has_aux=True)(x)
    return value, gradient, as_matrix(hessian)


class _Arm(NamedTuple):
    """What one unit of an arm is expected to show."""

    likelihood: Likelihood
    space: FreeCoordinates
    truth: Model
    parts: Mixture
    fixed: Params

    def expected_loglik(self, x: Array) -> Array:
        """The log-likelihood of the model at these coordinates, as expected under the truth."""
        model = self.space.model_at(x, self.fixed)
        of_part = lambda data: self.likelihood.expected_loglik(self.truth, data)(model)
        total = product(self.parts.shares, jax.vmap(of_part)(self.parts.data))
        return jnp.where(is_valid(model), total, np.nan)

    def divergence(self, x: Array) -> Array:
        """KL(truth, the model at x)."""
        own = self.space.coordinates(self.truth)
        way = x - own
        # Rounding blurs a small difference of two values far more than the slopes between them.
        shares = jnp.asarray([0, 1, *(_NODES + 1) / 2], x.dtype)
        along = lambda share: jax.jvp(self.expected_loglik, (own + share * way,), (way,))
        values, slopes = jax.vmap(along)(shares)
        integrated = -product(jnp.asarray(_WEIGHTS / 2, x.dtype), slopes[2:])
        difference = values[0] - values[1]
        agrees = jnp.abs(integrated - difference) <= 16 * epsilon(x) * jnp.abs(values[0])
        return jnp.where(agrees, integrated, difference)

    def variances(self) -> Array:
        """Of the estimates of the coordinates. The largest is infinite if they have none."""
        own = self.space.coordinates(self.truth)
        information = _expansion(lambda x: -self.expected_loglik(x), own)[2]
        factors = Factors.of(information, [jnp.asarray(True)] * len(own))
        column = lambda axis: jnp.stack(factors.solve(list(axis)))
        variances = jax.vmap(column)(jnp.eye(len(own), dtype=own.dtype)).diagonal()
        return jnp.where(~factors.definite & ~(variances < variances.max()), np.inf, variances)


class Separation(NamedTuple):
    """Both are for one unit in each arm."""

    growth: Array  # of the statistic
    variances: Array  # of each coordinate, in the arm where it is larger


class _Descent(NamedTuple):
    x: Point
    optimizer_state: Any
    steps: Array
    settled: Array


def _descend(loss: Callable[[Array], Array], start: Array) -> Pair:
    """The least value that Newton's method reaches, and where."""
    optimizer = newton()
    unbounded = (-np.inf,) * len(start), (np.inf,) * len(start)

    def step(now: _Descent) -> _Descent:
        value, gradient, hessian = _expansion(loss, jnp.stack(now.x))
        local: Any = {"value": value, "hessian": hessian, "bounds": unbounded}
        change: Any
        change, state = optimizer.update(tuple(gradient), now.optimizer_state, now.x, **local)
        gain = product(gradient, jnp.stack(change))
        settled = jnp.abs(gain) < (epsilon(value) ** 1.5) * jnp.abs(value)
        return _Descent(tuple(map(jnp.add, now.x, change)), state, now.steps + 1, settled)

    x = tuple(start)
    first = _Descent(x, optimizer.init(x), jnp.int32(0), jnp.isnan(start).any())
    going = lambda now: (now.steps < _MOST_STEPS) & ~now.settled
    best = while_loop(going, step, first).optimizer_state
    return best.value, jnp.stack(best.anchor)


def _nearest_to_both(first: _Arm, second: _Arm) -> Array:
    """The best of the descents from the two models and from halfway between them."""
    loss = lambda x: -first.expected_loglik(x) - second.expected_loglik(x)
    a, b = (arm.space.coordinates(arm.truth) for arm in (first, second))
    losses, points = jax.vmap(lambda start: _descend(loss, start))(jnp.stack([(a + b) / 2, a, b]))
    return points[jnp.argmin(losses)]


def separation(
    likelihood: Likelihood, space: FreeCoordinates, experiment: tuple[Model, Model, Mixture, Params]
) -> Separation:
    """For one pair of models and one design."""

    def arms(a: Model, b: Model, parts: Mixture, fixed: Params) -> list[_Arm]:
        return [_Arm(likelihood, space, truth, parts, fixed) for truth in (a, b)]

    # The sum has no slope in the nearest model, so that needs no derivative of its own.
    frozen = arms(*lax.stop_gradient(experiment))
    nearest = _nearest_to_both(*frozen)
    variances = jnp.maximum(*(arm.variances() for arm in frozen))
    first, second = arms(*experiment)
    growth = 2 * (first.divergence(nearest) + second.divergence(nearest))
    a, b, *_ = experiment
    growth = jnp.where((vector_of(a) == vector_of(b)).all(), 0.0, growth)
    return Separation(jnp.where(is_valid(a) & is_valid(b), growth, np.nan), variances)
