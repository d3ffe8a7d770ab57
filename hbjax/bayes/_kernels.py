"""What a `Posterior` computes from the grid of one data set. It maps these over its batch."""

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Pair, Params
from hbjax._parametric import space_of
from hbjax._results import Figures
from hbjax.bayes import _quantiles
from hbjax.bayes._quadrature import WeightedGrid
from hbjax.bayes._target import Case, Target
from hbjax.models import Model


def _models_at_nodes(target: Target, case: Case, grid: WeightedGrid) -> Model:
    points = grid.points.reshape(-1, target.size)
    return jax.vmap(target.model_at, (0, None))(points, case.fixed)


def models_on_grid(target: Target, case: Case) -> tuple[Model, Array, Array]:
    """The models at the nodes, in one row; and the nodes' weights and coordinates."""
    grid = target.grid(case)
    return _models_at_nodes(target, case, grid), grid.weights, grid.points


def marginals(target: Target, case: Case, *levels: Array) -> tuple[list[Params], Array, Array]:
    """The parameters' quantiles at each level, the log evidence, and the quadrature's error."""
    grid = target.grid(case)
    models = _models_at_nodes(target, case, grid)
    names = space_of(models).names

    def quantiles_of(name: str) -> list[Array]:
        if name in case.fixed:
            return [case.fixed[name]] * len(levels)
        values = getattr(models, name).reshape(grid.weights.shape)
        return list(_quantiles.quantiles(values, grid.weights, jnp.stack(levels)))

    by_level = zip(*map(quantiles_of, names), strict=True)
    quantiles = [dict(zip(names, values, strict=True)) for values in by_level]
    return quantiles, grid.log_total, grid.error()


def summary(grid: Pair, values: Array, low: Array, high: Array) -> Figures:
    """The mean of a function's values at the nodes, and their quantiles at `low` and `high`.

    `shared` holds the covariance of the values with each coordinate.
    """
    weights, points = grid
    values = values.astype(weights.dtype).reshape(weights.shape)
    lower, upper = _quantiles.quantiles(values, weights, jnp.stack([low, high]))
    covariances = _quantiles.covariances(values, points, weights)
    return Figures(_quantiles.mean(values, weights), lower, upper, shared=covariances)
