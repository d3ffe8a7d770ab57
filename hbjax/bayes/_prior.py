"""A normal prior on the coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import floats, is_abstract, is_traced, require
from hbjax._core.pytree import Node
from hbjax._core.text import Table, as_text, number
from hbjax._core.types import Names, Numbers


class PriorDensity(NamedTuple):
    """A normal density, held as single numbers so that they broadcast against a batch."""

    mean: Sequence[Array]
    root: Sequence[Sequence[Array]]  # the rows of the lower Cholesky factor, up to its diagonal

    @classmethod
    def of(cls, mean: Array, cov: Array) -> Self:
        root = jnp.linalg.cholesky(cov)
        return cls(list(mean), [list(row[: i + 1]) for i, row in enumerate(root)])

    @property
    def matrix(self) -> Array:
        """The Cholesky factor as a square matrix."""
        size = len(self.mean)
        return jnp.stack([jnp.pad(jnp.stack(row), (0, size - len(row))) for row in self.root])

    def log_density(self, x: Array) -> Array:
        """The log-density at points whose coordinates are on the last axis of `x`."""
        # Forward substitution solves root z = x - mean. Then, in d dimensions,
        #     log density = -sum(z**2 / 2 + log diagonal(root)) - d log(2 pi) / 2
        whitened: list[Array] = []
        for i, (centre, row) in enumerate(zip(self.mean, self.root, strict=True)):
            known = sum(factor * z for factor, z in zip(row, whitened, strict=False))
            whitened.append((x[..., i] - centre - known) / row[i])
        terms = (z * z / 2 + jnp.log(row[-1]) for z, row in zip(whitened, self.root, strict=True))
        return -sum(terms, jnp.full((), len(whitened) * math.log(2 * math.pi) / 2, x.dtype))


class Prior(Node):
    """A normal prior for `posterior`, on unbounded coordinates of the model's parameters.

    For the harmonic model, the coordinates are logit(w1 / w) and log w. `Posterior.summary` names
    them for any model. `posterior` learns a prior from a batch, and takes it again for other data.

    Args:
        mean: The mean of each coordinate.
        cov: The covariance matrix of the coordinates. It must be positive definite.

    Attributes:
        mean: The mean of each coordinate.
        cov: The covariance matrix of the coordinates.
        coordinates: The names of the coordinates, or None for a prior that you made.

    Example:
        >>> Prior([-1.2, 1.3], np.diag([0.4, 0.4]) ** 2).mean.shape
        (2,)
    """

    _leaves = ("mean", "cov", "_mean_cov")
    _static = ("coordinates",)
    mean: Array
    cov: Array
    coordinates: Names | None
    # The covariance of a learnt mean's own error. It is part of `cov`, and all data sets share it.
    _mean_cov: Array | None = None

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        centre, spread = floats(mean=mean, cov=cov)
        if centre.ndim != 1 or spread.shape != centre.shape * 2:
            shapes = f"mean has shape {centre.shape} and cov {spread.shape}"
            raise ValueError(f"{shapes}, but they must be a vector and its square matrix")
        if not is_traced(centre, spread):
            require(np.isfinite(centre), "mean", np.asarray(centre), "finite")
            matrix = np.asarray(spread)
            sound = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
            if not (sound and (np.linalg.eigvalsh(matrix) > 0).all()):
                raise ValueError("cov must be symmetric and positive definite")
        self.__dict__.update(mean=centre, cov=spread, coordinates=None)

    def __repr__(self) -> str:
        return "Prior(...)" if is_abstract(self) else as_text([prior_table(self, self.coordinates)])


def prior_table(prior: Prior, names: Names | None) -> Table:
    """A prior's means, standard deviations and correlations, in a row for each coordinate."""
    cov = np.asarray(prior.cov)
    stds = np.sqrt(np.diag(cov))
    correlations = cov / np.outer(stds, stds)
    names = names or tuple(map(str, range(len(cov))))
    figures = np.column_stack([prior.mean, stds, correlations])
    table = [["prior", "mean", "std. dev.", "correlations", *[""] * (len(cov) - 1)]]
    for name, row in zip(names, figures, strict=True):
        table.append([name, *(number(x, 3) for x in row)])
    return table


def mean_cov_of(prior: Prior) -> Array | None:
    """The covariance of a learnt mean's own error; None for a prior that a user made."""
    return prior._mean_cov


def prior_with(mean: Array, cov: Array, mean_cov: Array | None, coordinates: Names | None) -> Prior:
    """A prior with these fields, unchecked."""
    return Prior._make(mean=mean, cov=cov, _mean_cov=mean_cov, coordinates=coordinates)
