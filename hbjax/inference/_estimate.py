"""The maximum of the likelihood as a differentiable function of the data."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hbjax._core.checks import namespace
from hbjax._core.types import Params
from hbjax._likelihoods import Estimate, Likelihood
from hbjax._numerics.derivatives import unknown_tangent
from hbjax._numerics.elementary import product
from hbjax._parametric import model_at, space_of
from hbjax._runtime import in_stages, over_datasets, stage
from hbjax._solver import Landscape, Method, Optimum, Point, Status, Surface, global_search
from hbjax.data import Data, Form, batch_of
from hbjax.models import Model


class Problem(NamedTuple):
    """Everything about a fit that is static under `jit`."""

    model: type[Model]
    likelihood: Likelihood
    method: Method

    def surface(self, data: Form, fixed: Params) -> Surface:
        """The surfaces of a block of data sets."""
        build = functools.partial(self.likelihood.surface, self.model)
        return jax.vmap(build, out_axes=-1)(data, fixed)

    def loglik(self, vector: Array, data: Form) -> Array:
        """The log-likelihood of one data set, at these parameters."""
        model = model_at(self.model, vector)
        return self.likelihood.loglik(model, self.likelihood.statistics(self.model, data))

    def rows(self, data: Form) -> int:
        return self.likelihood.rows(self.model, data)

    def total(self, fixed: Params) -> Array | None:
        """The sum w of the weights, if it is held."""
        return None if "w" in space_of(self.model).names else fixed.get("w")


def solve(problem: Problem, data: Form, fixed: Params) -> tuple[Optimum, Surface, Landscape]:
    """The estimates of a block of data sets, and what their intervals start from."""
    surface = problem.surface(data, fixed)
    found = global_search(surface, problem.method)
    return surface.verdict(found.best), surface, found


@in_stages
def estimate_block(problem: Problem, data: Form, fixed: Params) -> Estimate:
    """The kernel of `fit`. A data set that has no estimate gets NaN."""
    method = problem.method._replace(highest_only=problem.likelihood.screens(problem.model, fixed))
    optimum = stage(solve, problem._replace(method=method), data, fixed)[0]
    xp = namespace(optimum.status)
    found = optimum.status <= Status.DEGENERATE
    loglik, *values = (xp.where(found, x, np.nan) for x in (optimum.loglik, *optimum.parameters))
    return Estimate(optimum.status, loglik, tuple(values), optimum.covariance_matrix())


def estimate(problem: Problem, data: Data, fixed: Params, mesh: Mesh | None = None) -> Estimate:
    """The estimates of a whole batch, as a job that can be differentiated."""
    return batch_of(data).by_parts(functools.partial(_estimate, problem, mesh), fixed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _estimate(problem: Problem, mesh: Mesh | None, data: Form, fixed: Params) -> Estimate:
    fusable = problem.method.optimizer is None and problem.likelihood.is_light(problem.model, data)
    return over_datasets(estimate_block, problem, problem.rows, data, fixed, mesh, fusable)


@_estimate.defjvp
def _estimate_jvp(
    problem: Problem, mesh: Mesh | None, primals: tuple[Form, Params], tangents: tuple[Form, Params]
) -> tuple[Estimate, Estimate]:
    data, fixed = primals
    data_dot, fixed_dot = tangents
    found = _estimate(problem, mesh, data, fixed)
    shape = found.status.shape
    tangent: Callable[..., tuple[Array, Point, Array]] = functools.partial(_tangents, problem)
    for _ in shape:
        tangent = jax.vmap(tangent)
    fixed_dot = {name: jnp.broadcast_to(dot, shape) for name, dot in fixed_dot.items()}
    dots = tangent(found, data.spread(shape), data_dot.spread(shape), fixed_dot)
    return found, Estimate(jax.custom_derivatives.zero_from_primal(found.status), *dots)


def _tangents(
    problem: Problem, found: Estimate, data: Form, data_dot: Form, fixed_dot: Params
) -> tuple[Array, Point, Array]:
    """The tangents of one fit's log-likelihood, parameters and covariance.

    This is implicit differentiation: the score s stays 0 in the free directions as the data move.
    So with the covariance C = -inverse(H), the parameters move by C ds, and C itself by C dH C. The
    maximum moves as the log-likelihood does at fixed parameters, by the envelope theorem.
    """
    names = space_of(problem.model).names
    status = found.status

    def estimate_if(last_status: Status) -> Array:
        # Zero cotangents times NaN would reach the other data sets through shared inputs.
        return jnp.where(status <= last_status, jnp.stack(found.parameters), 0.5)

    at = estimate_if(Status.CONSTANT_RATE)
    covariance = jnp.where(status <= Status.BOUNDARY, found.covariance, 0.0)
    # A change of a held sum w goes to w1 first, and the free directions then share it out.
    total_dot = problem.total(fixed_dot)
    pushed = fixed_dot if total_dot is None else {**fixed_dot, "w1": total_dot}
    held_dot = jnp.stack([pushed.get(name, jnp.zeros_like(at[0])) for name in names])

    score = jax.jacfwd(problem.loglik)
    score_dot = jax.jvp(score, (at, data), (held_dot, data_dot))[1]
    moved = held_dot + product(covariance, score_dot)
    hessian_dot = jax.jvp(jax.jacfwd(score), (at, data), (moved, data_dot))[1]
    moved += _along_rate(problem, status == Status.CONSTANT_RATE, at, data, score_dot)
    # Other limits have no one way to move.
    loose = (status == Status.DEGENERATE) & np.array([name not in fixed_dot for name in names])
    moved += unknown_tangent(jnp.where(loose, score_dot, 0.0), loose)
    # The supremum has a derivative there too, where the model is a stand-in for the limit.
    stand_in = estimate_if(Status.DEGENERATE)
    loglik_dot = jax.jvp(problem.loglik, (stand_in, data), (held_dot, data_dot))[1]
    return loglik_dot, tuple(moved), product(covariance, hessian_dot, covariance)


def _along_rate(problem: Problem, applies: Array, at: Array, data: Form, score_dot: Array) -> Array:
    """A constant rate moves with the data, and w1 carries that: by one Newton step in log w1."""
    along_w1 = lambda t: problem.loglik(at.at[0].multiply(jnp.exp(t)), data)
    curvature = jnp.where(applies, jax.jacfwd(jax.jacfwd(along_w1))(jnp.zeros_like(at[0])), 1.0)
    move = jnp.where(applies, -score_dot[0] * at[0] / curvature * at[0], 0.0)
    return jnp.zeros_like(at).at[0].set(move)
