"""Sums over the rows of a large table on the host."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from hbjax._core.checks import round_up
from hbjax._core.types import Tree
from hbjax._runtime.programs import on_cpu
from hbjax._runtime.threads import in_threads
from hbjax._runtime.tiles import widened

# A block is a multiple of this many rows. Their products stay in cache, and are too small for
# BLAS to start threads of its own, which would hold up ours.
_PIECE = 256
# The rows of a block: on a CPU few enough to share out among the cores, and on a GPU enough to
# fill it.
_CPU_BLOCK = 2**14
_GPU_BLOCK = 2**18
# Up to so many rows, a program is not worth optimising.
FEW_ROWS = 1024


def sum_over_rows(fn: Callable[[Tree], Sequence[Any]], table: Tree) -> list[np.ndarray]:
    """The totals, in float64, of `fn(block)`, on every core. Zeros fill the last block."""
    size = len(jax.tree.leaves(table)[0])
    block = min(_CPU_BLOCK if on_cpu() else _GPU_BLOCK, max(round_up(size), _PIECE))

    def of_block(start: int) -> list[np.ndarray]:
        part = lambda column: widened(column[start : start + block], block, axis=0)
        return list(map(np.asarray, fn(jax.tree.map(part, table))))

    parts = in_threads(of_block, range(0, size, block))
    return [np.sum(column, axis=0, dtype=float) for column in zip(*parts, strict=True)]


def _pieces(block: np.ndarray) -> np.ndarray:
    """The block as a stack of matrices of `_PIECE` rows each."""
    return block.reshape(len(block) // _PIECE, _PIECE, -1)


def times(block: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """block @ vector."""
    return np.einsum("ij,j->i", block, vector)


def inner(left: np.ndarray, right: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """left^T diag(weights) right, for two blocks. A vector counts as one column."""
    scaled = left if weights is None else np.einsum("ij,i->ij", left, weights)
    return (_pieces(scaled).mT @ _pieces(right)).sum(axis=0, dtype=float)
