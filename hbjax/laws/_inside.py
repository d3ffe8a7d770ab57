"""What a kernel of a higher layer may ask of a law.

A public method of a law checks its arguments and starts a job. A kernel is already inside a job,
so these functions give the same figures directly, for one member of a batch, and check nothing.
"""

from jax import Array

from hbjax._core.types import Operand, Pair
from hbjax.laws._base import Law
from hbjax.laws._tabulated import TabulatedLaw


def member_mean(law: Law) -> Array:
    return law._mean()


def member_variance(law: Law) -> Array:
    return law._var()


def member_support(law: Law) -> tuple[Operand, Operand]:
    """The least and the greatest value. An end that no parameter moves is a Python float."""
    return law._support()


def member_log_masses(law: TabulatedLaw) -> Array:
    """log P(X = 0), log P(X = 1), ..., as far as the law's table goes."""
    return law._table()[0]


def draws_of(law: Law, seeds: Pair) -> Array:
    """A draw for each seed. The law's batch broadcasts against the seeds."""
    return law._draw(seeds)


def require_drawable(law: Law) -> None:
    """Raise if a draw from this concrete law would take too long. A traced one cannot tell."""
    law._ready_to_draw()
