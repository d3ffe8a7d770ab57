"""Learning the prior: the maximum of the marginal likelihood, widened by its own uncertainty."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.special import logsumexp
from jax.sharding import Mesh

from hbjax._numerics.elementary import product
from hbjax._runtime import can_run_now, hosted, repeat, run
from hbjax._solver import dense_direction, newton
from hbjax.bayes._prior import Normal, Prior
from hbjax.bayes._quadrature import Rule
from hbjax.bayes._target import Case, Target

_NODES = 5
_MOST_STEPS = 80
_WIDE = 3.0  # the standard deviation of the prior behind the first guess
_SETTLED = 0.1  # twice the gain left, after which one more step is taken unseen
_NEAR = 20.0  # likewise, within which the top is near
# Weak penalties decide what a batch cannot: the mean is within about 10 of 0, a standard deviation
# about 2 and never 0, and no correlation is 1.
_FAR = 10.0
_USUAL_SPREAD = 2.0
_INDEPENDENCE = 3.0
_MOST_WIDENING = 0.7  # of a log standard deviation


def _normal(vector: Sequence[Array], size: int) -> Normal:
    """From the means, the log standard deviations, and the slants that make the correlations."""
    slants = iter(vector[2 * size :])
    root = []
    for i in range(size):
        row = [*(next(slants) for _ in range(i)), jnp.ones_like(vector[0])]
        scale = jnp.exp(vector[size + i]) / jnp.sqrt(sum(x * x for x in row))
        root.append([scale * x for x in row])
    return Normal(list(vector[:size]), root)


def _penalty(vector: Array, size: int) -> Array:
    means = vector[:size]
    logs = vector[size : 2 * size]
    own = jnp.log(jnp.diagonal(_normal(list(vector), size).matrix)) - logs
    of_spreads = jnp.exp(logs) / _USUAL_SPREAD - logs
    return jnp.sum((means / _FAR) ** 2 / 2 + of_spreads - _INDEPENDENCE * own)


def _with_derivatives(loss: Any, vector: Array) -> tuple[Array, Array, Array]:
    return loss(vector), jax.grad(loss)(vector), jax.jacfwd(jax.grad(loss))(vector)


def _term(target: Target, case: Case, *numbers: Array) -> tuple[Array, Array, Array]:
    """Minus one data set's log evidence, and its derivatives in the prior. A bad one gives 0."""
    normal = _normal(numbers, target.size)
    grid = target.grid(case._replace(normal=normal), Rule.hermite(_NODES))
    likelihoods = jnp.log(grid.weights) - normal.log_density(grid.points)
    log_prior = lambda vector: _normal(list(vector), target.size).log_density(grid.points)
    change = lambda vector: -logsumexp(likelihoods + log_prior(vector))
    _, *derivatives = _with_derivatives(change, jnp.stack(numbers))
    counts = jnp.isfinite(grid.log_total) & (case.data.size > 0)
    return tuple(jnp.where(counts, x, 0.0) for x in (-grid.log_total, *derivatives))  # type: ignore[return-value]


def _mode(target: Target, case: Case) -> tuple[Array, Array, Array]:
    """That of one data set under a wide prior, its variances, and whether it counts."""
    size = target.size
    dtype = case.data.dtype
    wide = Normal.of(jnp.zeros(size, dtype), _WIDE**2 * jnp.eye(size, dtype=dtype))
    case = case._replace(normal=wide)
    frame = target.frame(case, target.density(case))
    counts = jnp.isfinite(frame.peak) & (case.data.size > 0)
    return jnp.where(counts, frame.mode, 0.0), jnp.sum(frame.axes**2, axis=1), counts


def _first_guess(xp: ModuleType, found: tuple[Array, Array, Array]) -> Array:
    """Weighted means and spreads of the modes, less their own variances."""
    size = found[0].shape[-1]
    modes, variances = (xp.nan_to_num(x.reshape(-1, size), nan=1.0) for x in found[:2])
    spread = xp.full((1, size), 0.25, modes.dtype)
    counts = found[2].reshape(-1, 1)
    average = lambda x, weights: ((weights * x).sum(axis=0) / weights.sum(axis=0))[None]
    for _ in range(4):
        weights = counts / (variances + spread)
        mean = average(modes, weights)
        excess = (modes - mean) ** 2 - variances
        spread = average(excess, weights**2).clip(0.04)
    slants = xp.zeros(size * (size - 1) // 2, modes.dtype)
    return xp.concatenate([mean[0], xp.log(spread[0]) / 2, slants])


class _State(NamedTuple):
    vector: Array
    optimizer: Any
    hessian: Array  # at the best vector so far
    gain: Array
    steps: Array


def _advance(size: int, state: _State, totals: list[Array]) -> _State:
    penalties = _with_derivatives(functools.partial(_penalty, size=size), state.vector)
    value, gradient, hessian = map(jnp.add, totals, penalties)
    gain = -jnp.sum(gradient * dense_direction(gradient, hessian))
    local = {"value": value, "hessian": hessian}
    change, after = newton().update(gradient, state.optimizer, state.vector, **local)
    after = after._replace(radius=after.radius.clip(max=2.0))
    better = after.value == value
    # Where a step fails that was to gain so little, the quadrature's own error is all that is left.
    stalled = (state.gain < _NEAR) & (abs(jnp.sum(gradient * after.step)) < _SETTLED)
    gain = jnp.where(better, gain, jnp.where(stalled, 0.0, state.gain))
    vector = jnp.asarray(optax.apply_updates(state.vector, change))
    return _State(vector, after, jnp.where(better, hessian, state.hessian), gain, state.steps + 1)


def _widened(size: int, state: _State) -> tuple[Array, Array, Array]:
    """The mean and covariance of a new data set, to first order in the prior's own errors.

    The third result is the part of that covariance which is the error of the mean.
    """
    vector = jnp.where(state.gain <= _SETTLED, state.vector, state.optimizer.anchor)
    identity = jnp.eye(len(state.vector), dtype=state.vector.dtype)
    errors = -jax.vmap(dense_direction, (0, None))(identity, state.hessian)
    wider = jnp.exp(jnp.diagonal(errors)[size : 2 * size].clip(max=_MOST_WIDENING))
    root = wider[:, None] * _normal(list(vector), size).matrix
    unsettled = jnp.where(state.gain > _NEAR, np.nan, 0.0)
    mean_cov = (errors + errors.T)[:size, :size] / 2
    return vector[:size] + unsettled, product(root, root.T) + mean_cov, mean_cov


def _totals(_: ModuleType, terms: tuple[Array, Array, Array]) -> list[Array]:
    batch = tuple(range(terms[0].ndim))
    return [term.sum(batch) for term in terms]


def learn_prior(target: Target, case: Case, mesh: Mesh | None) -> Prior:
    size = target.size
    dtype = case.data.dtype
    vector = hosted(_first_guess)(target.each(_mode, case, work=3**size, mesh=mesh))

    def step(state: _State) -> _State:
        terms = target.each(_term, case, *state.vector, work=4 * _NODES**size, mesh=mesh)
        return run(_advance, (size,), state, hosted(_totals)(terms), small=True)

    hessian = jnp.eye(len(vector), dtype=dtype)
    gain = jnp.full((), np.inf, dtype)
    start = _State(vector, newton().init(vector), hessian, gain, jnp.zeros((), np.int32))
    going = lambda state: (state.gain > _SETTLED) & (state.steps < _MOST_STEPS)
    end = repeat(going, step, start, can_run_now(case))
    mean, cov, mean_cov = run(_widened, (size,), end, small=True)
    return Prior._make(mean=mean, cov=cov, _mean_cov=mean_cov, coordinates=target.coordinates.names)
