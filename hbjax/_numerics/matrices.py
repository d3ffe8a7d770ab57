"""The inverse of a positive definite matrix of some hundred rows, by Cholesky's method.

LAPACK would do it on a CPU, but jaxlib shares a batch of large matrices out among its threads and
waits for them. Two programs that do so at once can hold every thread, and hang.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from hbjax._numerics.elementary import epsilon
from hbjax._runtime import fori_loop

# Rows are eliminated so many at a time, which makes most of the work a matrix product.
_BLOCK = 24


def _inverse_root(matrix: Array, block: int) -> Array:
    """The inverse of Cholesky's lower factor, by eliminating `block` columns at a time.

    It works in place: each eliminated column is replaced by the same column of the result.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    times = jnp.multiply if block == 1 else jnp.matmul

    def eliminate(number: Array, matrix: Array) -> Array:
        first = number * block
        part = lambda x, axis: lax.dynamic_slice_in_dim(x, first, block, axis)
        columns = part(matrix, 1)
        pivot = part(columns, 0)
        root = 1 / jnp.sqrt(pivot) if block == 1 else _inverse_root(pivot, 1)
        is_later = jnp.arange(len(matrix))[:, None] >= first + block
        matrix = lax.dynamic_update_slice_in_dim(matrix, part(identity, 1), first, 1)
        rows = times(root, part(matrix, 0))
        matrix -= times(jnp.where(is_later, times(columns, root.T), 0), rows)
        return lax.dynamic_update_slice_in_dim(matrix, rows, first, 0)

    return fori_loop(0, len(matrix) // block, eliminate, matrix)


@jax.custom_jvp
def positive_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, which is first scaled to a unit diagonal."""
    size = len(matrix)
    scale = 1 / jnp.sqrt(jnp.diag(matrix))
    scales = jnp.outer(scale, scale)
    # The diagonal is a little above 1, which keeps the matrix positive through rounding.
    padded = jnp.pad(matrix * scales, (0, -size % _BLOCK))
    padded = jnp.where(jnp.eye(len(padded), dtype=bool), 1 + 16 * epsilon(matrix), padded)
    root = _inverse_root(padded, _BLOCK)[:size, :size]
    return root.T @ root * scales


@positive_inverse.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = positive_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
