"""Learning the prior from a batch, by empirical Bayes.

Newton's method maximises the marginal likelihood, which is the product of the data sets' evidences.
The prior that it finds is then widened by its own uncertainty.

The search runs over a vector of hyperparameters. For `size` coordinates, it holds `size` means,
`size` log standard deviations, and size (size - 1) / 2 slants, which set the correlations.
"""

import functools
from collections.abc import Callable, Sequence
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
from hbjax.bayes._prior import Prior, PriorDensity
from hbjax.bayes._quadrature import LineRule
from hbjax.bayes._target import Case, Target

# Every step integrates every data set again, so the grid has few nodes on each line.
_HERMITE_NODES = 5
_MOST_STEPS = 80
_LONGEST_STEP = 2.0  # the most that the trust radius may grow to
# The gain is g' inverse(H) g, for the gradient g and the Hessian H. It is twice the rise in the
# log-likelihood that Newton's step promises.
_SETTLED_GAIN = 0.1  # below this, the search ends with one unchecked step
_NEAR_GAIN = 20.0  # below this, the maximum is near enough to serve if the search stalls

# Weak penalties decide what a batch cannot.
_MEAN_SCALE = 10.0  # a mean is within about this of 0
_USUAL_STD = 2.0  # a standard deviation is about this, and never 0
_CORRELATION_PENALTY = 3.0  # no correlation is 1
_MOST_WIDENING = 0.7  # of a log standard deviation, so the width at most doubles

# The first guess comes from each data set's mode under a prior that says little.
_WIDE_STD = 3.0
_GUESS_ROUNDS = 4
_FIRST_VARIANCE = 0.25
_LEAST_VARIANCE = 0.04  # the estimate by moments may be negative


def _density_of(hyperparameters: Sequence[Array], size: int) -> PriorDensity:
    """The normal prior that these hyperparameters stand for."""
    # Row i of the Cholesky factor is (its slants, 1), scaled to the length of standard deviation i.
    # So any real numbers give a valid covariance.
    slants = iter(hyperparameters[2 * size :])
    root = []
    for i in range(size):
        row = [*(next(slants) for _ in range(i)), jnp.ones_like(hyperparameters[0])]
        std = jnp.exp(hyperparameters[size + i])
        scale = std / jnp.sqrt(sum(x * x for x in row))
        root.append([scale * x for x in row])
    return PriorDensity(list(hyperparameters[:size]), root)


def _penalty(hyperparameters: Array, size: int) -> Array:
    """Minus the log-density of a weak prior on the hyperparameters themselves."""
    means = hyperparameters[:size]
    log_stds = hyperparameters[size : 2 * size]
    root = _density_of(list(hyperparameters), size).matrix
    # The share of each standard deviation that the earlier coordinates leave unexplained.
    log_unexplained = jnp.log(jnp.diagonal(root)) - log_stds
    of_stds = jnp.exp(log_stds) / _USUAL_STD - log_stds
    of_means = (means / _MEAN_SCALE) ** 2 / 2
    return jnp.sum(of_means + of_stds - _CORRELATION_PENALTY * log_unexplained)


def _with_derivatives(loss: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian."""
    return loss(x), jax.grad(loss)(x), jax.jacfwd(jax.grad(loss))(x)


def _evidence_term(
    target: Target, case: Case, *hyperparameters: Array
) -> tuple[Array, Array, Array]:
    """Minus one data set's log evidence, with its gradient and Hessian in the hyperparameters.

    A bad or empty data set gives zeros.
    """
    prior = _density_of(hyperparameters, target.size)
    grid = target.grid(case._replace(normal=prior), LineRule.hermite(_HERMITE_NODES))
    # The nodes x stay where they are, and another prior only weighs them anew:
    #     evidence(other) / evidence(prior) = sum of weight(x) other(x) / prior(x)
    without_prior = jnp.log(grid.weights) - prior.log_density(grid.points)

    def loss_under(other: Array) -> Array:
        log_prior = _density_of(list(other), target.size).log_density(grid.points)
        return -logsumexp(without_prior + log_prior)

    _, *derivatives = _with_derivatives(loss_under, jnp.stack(hyperparameters))
    usable = jnp.isfinite(grid.log_total) & (case.data.size > 0)
    return tuple(jnp.where(usable, x, 0.0) for x in (-grid.log_total, *derivatives))  # type: ignore[return-value]


def _own_mode(target: Target, case: Case) -> tuple[Array, Array, Array]:
    """One data set's mode under a wide prior, the variances there, and whether it is usable."""
    size = target.size
    dtype = case.data.dtype
    wide = PriorDensity.of(jnp.zeros(size, dtype), _WIDE_STD**2 * jnp.eye(size, dtype=dtype))
    case = case._replace(normal=wide)
    frame = target.frame(case, target.density(case))
    usable = jnp.isfinite(frame.peak) & (case.data.size > 0)
    return jnp.where(usable, frame.mode, 0.0), jnp.sum(frame.axes**2, axis=1), usable


def _first_guess(xp: ModuleType, own_modes: tuple[Array, Array, Array]) -> Array:
    """Hyperparameters by the method of moments, with no correlations."""
    size = own_modes[0].shape[-1]
    modes, variances = (xp.nan_to_num(x.reshape(-1, size), nan=1.0) for x in own_modes[:2])
    prior_variance = xp.full((1, size), _FIRST_VARIANCE, modes.dtype)
    usable = own_modes[2].reshape(-1, 1)
    average = lambda x, weights: ((weights * x).sum(axis=0) / weights.sum(axis=0))[None]
    # A mode varies about the prior's mean by its own variance plus the prior's.
    for _ in range(_GUESS_ROUNDS):
        weights = usable / (variances + prior_variance)
        mean = average(modes, weights)
        excess = (modes - mean) ** 2 - variances
        prior_variance = average(excess, weights**2).clip(_LEAST_VARIANCE)
    slants = xp.zeros(size * (size - 1) // 2, modes.dtype)
    return xp.concatenate([mean[0], xp.log(prior_variance[0]) / 2, slants])


class _SearchState(NamedTuple):
    hyperparameters: Array  # to be tried next
    optimizer: Any  # its `anchor` is the best point so far
    hessian: Array  # at that best point
    gain: Array  # from that best point
    steps: Array


def _advance(size: int, state: _SearchState, totals: list[Array]) -> _SearchState:
    """One step of Newton's method. `totals` are the sums of `_evidence_term` over the batch."""
    tried = state.hyperparameters
    penalties = _with_derivatives(functools.partial(_penalty, size=size), tried)
    value, gradient, hessian = map(jnp.add, totals, penalties)
    gain = -jnp.sum(gradient * dense_direction(gradient, hessian))
    local = {"value": value, "hessian": hessian}
    change, optimizer = newton().update(gradient, state.optimizer, tried, **local)
    optimizer = optimizer._replace(radius=optimizer.radius.clip(max=_LONGEST_STEP))
    accepted = optimizer.value == value
    # Where a step fails that was to gain so little, the quadrature's own error is all that is left.
    is_near = state.gain < _NEAR_GAIN
    stalled = is_near & (abs(jnp.sum(gradient * optimizer.step)) < _SETTLED_GAIN)
    gain = jnp.where(accepted, gain, jnp.where(stalled, 0.0, state.gain))
    return _SearchState(
        hyperparameters=jnp.asarray(optax.apply_updates(tried, change)),
        optimizer=optimizer,
        hessian=jnp.where(accepted, hessian, state.hessian),
        gain=gain,
        steps=state.steps + 1,
    )


def _widened(size: int, state: _SearchState) -> tuple[Array, Array, Array]:
    """The prior's mean and covariance, to first order in the errors of the hyperparameters.

    The third result is the part of that covariance which is the error of the mean. The mean is NaN
    if the search ended far from a maximum.
    """
    best = jnp.where(state.gain <= _SETTLED_GAIN, state.hyperparameters, state.optimizer.anchor)
    identity = jnp.eye(len(best), dtype=best.dtype)
    inverse_hessian = -jax.vmap(dense_direction, (0, None))(identity, state.hessian)
    # If log s has a normal error of variance v, the mean of s**2 is (s exp(v))**2.
    log_std_variances = jnp.diagonal(inverse_hessian)[size : 2 * size]
    widening = jnp.exp(log_std_variances.clip(max=_MOST_WIDENING))
    root = widening[:, None] * _density_of(list(best), size).matrix
    nan_if_unsettled = jnp.where(state.gain > _NEAR_GAIN, np.nan, 0.0)
    mean_cov = (inverse_hessian + inverse_hessian.T)[:size, :size] / 2
    return best[:size] + nan_if_unsettled, product(root, root.T) + mean_cov, mean_cov


def _totals(_: ModuleType, terms: tuple[Array, Array, Array]) -> list[Array]:
    batch = tuple(range(terms[0].ndim))
    return [term.sum(batch) for term in terms]


def learn_prior(target: Target, case: Case, mesh: Mesh | None) -> Prior:
    """The normal prior under which the batch in `case` is most likely, widened by its errors."""
    size = target.size
    dtype = case.data.dtype
    # The search for a mode starts from a lattice with 3 points for each coordinate.
    own_modes = target.each(_own_mode, case, work=3**size, mesh=mesh)
    guess = hosted(_first_guess)(own_modes)

    def step(state: _SearchState) -> _SearchState:
        work = 4 * _HERMITE_NODES**size
        terms = target.each(_evidence_term, case, *state.hyperparameters, work=work, mesh=mesh)
        return run(_advance, (size,), state, hosted(_totals)(terms), small=True)

    start = _SearchState(
        hyperparameters=guess,
        optimizer=newton().init(guess),
        hessian=jnp.eye(len(guess), dtype=dtype),
        gain=jnp.full((), np.inf, dtype),
        steps=jnp.zeros((), np.int32),
    )
    going = lambda state: (state.gain > _SETTLED_GAIN) & (state.steps < _MOST_STEPS)
    end = repeat(going, step, start, can_run_now(case))
    mean, cov, mean_cov = run(_widened, (size,), end, small=True)
    return Prior._make(mean=mean, cov=cov, _mean_cov=mean_cov, coordinates=target.coordinates.names)
