"""The maximum of the likelihood as a differentiable function of the data."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hbjax._derivatives import unknown_tangent
from hbjax.data import Data
from hbjax.data._buckets import Buckets
from hbjax.inference._batch import over_datasets
from hbjax.inference._family import Family
from hbjax.inference._solver import Method, covariance_matrix, maximise
from hbjax.inference._status import Status
from hbjax.inference._surface import Surface, huge
from hbjax.models import Model
from hbjax.special._elementary import product


class Problem(NamedTuple):
    """Everything about a fit that is static under `jit`."""

    model: type[Model]
    family: Family
    method: Method

    def surface(self, data: Data, fixed: dict[str, Array]) -> Surface:
        """The surfaces of a block of data sets."""
        build = functools.partial(self.family.surface, self.model._names)
        return jax.vmap(build, out_axes=-1)(data, fixed)

    def model_of(self, estimate: "Estimate") -> Any:
        return self.model._make(**dict(zip(self.model._names, estimate.parameters, strict=True)))

    def rows(self, data: Data) -> int:
        return self.family.rows(self.model._names, data)


class Estimate(NamedTuple):
    status: Array
    loglik: Array
    parameters: tuple[Array, ...]  # finite, so that a limit is a usable model
    covariance: Array  # zero for what is fixed, on an edge or in a limit


def limit_values(
    xp: Any, status: Any, parameters: tuple[Any, ...], free: tuple[bool, ...]
) -> list[Any]:
    """Replace the finite stand-ins of a limit by the 0 or infinity that they stand for."""
    far, constant = huge(parameters[0]) ** 0.6, status == Status.CONSTANT_RATE
    corner = status == Status.DEGENERATE
    values = []
    for position, (value, is_free) in enumerate(zip(parameters, free, strict=True)):
        if is_free:
            value = xp.where(corner & (abs(value) < 1 / far), 0, value)
            value = xp.where(corner & (value > far), np.inf, value)
            value = xp.where(constant, np.inf if position < 2 else np.nan, value)
        values.append(value)
    return values


def estimate_block(problem: Problem, data: Data, fixed: dict[str, Array]) -> Estimate:
    summit = maximise(problem.surface(data, fixed), problem.method)
    found = summit.status <= Status.DEGENERATE
    return Estimate(
        summit.status,
        jnp.where(found, summit.loglik, np.nan),
        tuple(jnp.where(found, value, np.nan) for value in summit.parameters),
        covariance_matrix(summit),
    )


def estimate(
    problem: Problem, data: Data, fixed: dict[str, Array], mesh: Mesh | None = None
) -> Estimate:
    if isinstance(data, Buckets):
        return data.by_parts(lambda part, own: estimate(problem, part, own, mesh), fixed)
    return _estimate(problem, mesh, data, fixed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _estimate(problem: Problem, mesh: Mesh | None, data: Data, fixed: dict[str, Array]) -> Estimate:
    return over_datasets(estimate_block, problem, problem.rows, data, fixed, mesh)


@_estimate.defjvp
def _estimate_jvp(
    problem: Problem, mesh: Mesh | None, primals: Any, tangents: Any
) -> tuple[Estimate, Estimate]:
    """Implicit differentiation: the score stays 0 in the free directions as the data move."""
    (data, fixed), (data_dot, fixed_dot) = primals, tangents
    result = _estimate(problem, mesh, data, fixed)
    names, shape = problem.model._names, result.status.shape

    def one(result: Estimate, data: Data, data_dot: Data, fixed_dot: dict[str, Array]) -> Any:
        # Zero cotangents times NaN would reach the other data sets through shared inputs.
        usable, constant = result.status <= Status.BOUNDARY, result.status == Status.CONSTANT_RATE
        at = jnp.where(usable | constant, jnp.stack(result.parameters), 1.0)
        inverse = jnp.where(usable, result.covariance, 0.0)
        model = problem.model._make(**dict(zip(names, at, strict=True)))

        def loglik(vector: Array, data: Data) -> Array:
            statistics = problem.family.statistics(names, data)
            return problem.family.loglik(model._with_vector(vector), statistics)

        zero = jnp.zeros_like(at[0])
        pushed = {name: fixed_dot.get(name, zero) for name in names}
        if "w" in fixed_dot:
            pushed["w1"] = fixed_dot["w"]
        held = jnp.stack(list(pushed.values()))
        score_dot = jax.jvp(jax.jacfwd(loglik), (at, data), (held, data_dot))[1]
        moved = held + product(inverse, score_dot)
        hessian_dot = jax.jvp(jax.jacfwd(jax.jacfwd(loglik)), (at, data), (moved, data_dot))[1]
        # A constant rate moves with the data, and w1 carries that. Other limits have no one way.
        along_w1 = lambda t: loglik(at.at[0].multiply(jnp.exp(t)), data)
        curvature = jnp.where(constant, jax.jacfwd(jax.jacfwd(along_w1))(zero), 1.0)
        moved = moved.at[0].add(jnp.where(constant, -score_dot[0] * at[0] / curvature * at[0], 0.0))
        loose = (result.status == Status.DEGENERATE) & np.array(
            [name not in fixed for name in names]
        )
        moved += unknown_tangent(jnp.where(loose, score_dot, 0.0), loose)
        # The supremum has a derivative at a limit too, where the model is a stand-in for it.
        top = jnp.where(result.status <= Status.DEGENERATE, jnp.stack(result.parameters), 1.0)
        loglik_dot = jax.jvp(loglik, (top, data), (held, data_dot))[1]
        return loglik_dot, tuple(moved), product(inverse, hessian_dot, inverse)

    fixed_dot = {name: jnp.broadcast_to(dot, shape) for name, dot in fixed_dot.items()}
    for _ in shape:
        one = jax.vmap(one)
    dots = one(result, data._spread(shape), data_dot._spread(shape), fixed_dot)
    return result, Estimate(jax.custom_derivatives.zero_from_primal(result.status), *dots)
