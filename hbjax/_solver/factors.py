"""Symmetric matrices of a batch of small problems, in factors.

For a few parameters a matrix is nested tuples, and its algebra is written out entry by entry, so
that it vectorises across the batch. For many that would take minutes to compile. A matrix is then
one array, with the batch on its last axes, and its algebra is a loop over its columns.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon, is_double
from hbjax._runtime import fori_loop, scan

Vector: TypeAlias = Sequence[Array]
Matrix: TypeAlias = Any  # either form; both are indexed as matrix[i][j]

_MOST_UNROLLED = 4


def dot(a: Vector, b: Vector) -> Array:
    """The inner product of two vectors that have at least one entry."""
    return functools.reduce(jnp.add, map(jnp.multiply, a, b))


def are_many(parameters: int) -> bool:
    """Whether a matrix of this size is held as one array."""
    return parameters > _MOST_UNROLLED


def as_matrix(stacked: Array) -> Matrix:
    """From one array, the form that suits its size."""
    return stacked if are_many(len(stacked)) else tuple(map(tuple, stacked))


def _least_pivot(diagonal: Array) -> Array:
    """Below this, a pivot is rounding error."""
    roundings = 1000 if is_double(diagonal) else 4
    return roundings * epsilon(diagonal) * abs(diagonal) + jnp.finfo(diagonal.dtype).tiny ** 0.5


class Factors(NamedTuple):
    """L D L^T of a symmetric matrix on its free coordinates, with D forced to be positive."""

    lower: Matrix  # L, below its unit diagonal
    inverse_pivots: Vector  # 0 for a coordinate that is not free
    definite: Array  # whether no pivot had to be forced

    @classmethod
    def of(cls, matrix: Matrix, free: Vector) -> "Factors":
        if are_many(len(free)):
            return _StackedFactors.of(matrix, free)
        work = [list(row) for row in matrix]
        lower: list[list[Array]] = [[] for _ in work]
        inverses = []
        forced = []
        # Gaussian elimination, in which the pivot d is replaced by max(|d|, its rounding error).
        for j, row in enumerate(work):
            pivot = row[j]
            floor = _least_pivot(matrix[j][j])
            forced.append(free[j] & ~(pivot > floor))
            inverses.append(jnp.where(free[j], 1 / jnp.maximum(jnp.abs(pivot), floor), 0.0))
            for i in range(j + 1, len(work)):
                lower[i].append(row[i] * inverses[j])
                for k in range(i, len(work)):
                    work[i][k] = work[i][k] - lower[i][j] * row[k]
        return cls(lower, inverses, ~functools.reduce(operator.or_, forced, jnp.asarray(False)))

    def forward(self, vector: Vector) -> list[Array]:
        """L^-1 vector."""
        result: list[Array] = []
        for row, entry in zip(self.lower, vector, strict=True):
            result.append(entry - sum(l * r for l, r in zip(row, result, strict=True)))
        return result

    def backward(self, vector: Vector) -> list[Array]:
        """L^-T vector."""
        result = list(vector)
        for j in reversed(range(len(result))):
            result[j] -= sum(self.lower[i][j] * result[i] for i in range(j + 1, len(result)))
        return result

    def solve(self, vector: Vector) -> list[Array]:
        """(L D L^T)^-1 vector on the free coordinates, and 0 on the others."""
        scaled = [r * d for r, d in zip(self.forward(vector), self.inverse_pivots, strict=True)]
        inner = self.backward(scaled)
        return [jnp.where(d > 0, x, 0.0) for x, d in zip(inner, self.inverse_pivots, strict=True)]


class _StackedFactors(Factors):
    """Factors of a large matrix. `lower[j]` is column j of L, with 0 down to its diagonal."""

    @classmethod
    def of(cls, matrix: Matrix, free: Vector) -> Factors:
        matrix = jnp.asarray(matrix)
        batch = matrix.shape[2:]
        places = np.arange(len(free), dtype=np.int32)
        rows = places.reshape(-1, *[1] * len(batch))

        def eliminate(work: Array, step: Pair) -> tuple[Array, tuple[Array, ...]]:
            j, is_free = step
            pivot = work[j, j]
            floor = _least_pivot(matrix[j, j])
            inverse = jnp.where(is_free, 1 / jnp.maximum(jnp.abs(pivot), floor), 0.0)
            row = jnp.where(rows > j, work[j], 0.0)
            column = row * inverse[None]
            forced = is_free & ~(pivot > floor)
            return work - column[:, None] * row[None], (column, inverse, forced)

        are_free = jnp.stack([jnp.broadcast_to(flag, batch) for flag in free])
        columns, inverses, forced = scan(eliminate, matrix, (places, are_free))[1]
        return cls(columns, list(inverses), ~forced.any(axis=0))

    def _stacked(self, vector: Vector) -> Array:
        return jnp.stack([jnp.broadcast_to(x, self.lower.shape[2:]) for x in vector])

    def forward(self, vector: Vector) -> list[Array]:
        remove = lambda j, rest: rest - self.lower[j] * rest[j][None]
        return list(fori_loop(0, len(vector), remove, self._stacked(vector)))

    def backward(self, vector: Vector) -> list[Array]:
        def settle(done: Array, result: Array) -> Array:
            j = len(vector) - 1 - done
            return result.at[j].add(-jnp.sum(self.lower[j] * result, axis=0))

        return list(fori_loop(0, len(vector), settle, self._stacked(vector)))
