"""The Hessian of the harmonic log-likelihood in the closed form of Huillet and Möhle."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.gamma import difference
from hbjax.data import Form, Sequences, WaitingTimes, exact_form
from hbjax.inference import evaluate
from hbjax.models import HarmonicTrials

__all__ = ["Hessian", "hessian"]


class Hessian(NamedTuple):
    """The Hessian [[c - a, c], [c, c - b]] of the harmonic log-likelihood in (w1, w2).

    Attributes:
        a: The number of successes over w1**2.
        b: The sum of (w2 + m - 1)**-2 over the failed trials m.
        c: The sum of (w + m - 1)**-2 over all trials m.

    Example:
        >>> import hbjax as hb
        >>> data = hb.Sequences.from_outcomes([1, 0])
        >>> found = hb.closed_form.hessian(hb.HarmonicTrials(1.0, 1.0), data)
        >>> [round(float(term), 4) for term in found]  # c is 1/4 + 1/9
        [1.0, 0.25, 0.3611]
    """

    a: Array
    b: Array
    c: Array

    @property
    def matrix(self) -> Array:
        """The Hessian in (w1, w2), of shape `batch + (2, 2)`."""
        a, b, c = self
        return jnp.stack([jnp.stack([c - a, c], axis=-1), jnp.stack([c, c - b], axis=-1)], axis=-2)

    @property
    def eigenvalues(self) -> Array:
        """c - (a + b)/2 -+ sqrt(c**2 + (a - b)**2 / 4), in rising order on the last axis."""
        a, b, c = self
        lower = c - (a + b) / 2 - jnp.hypot(c, (a - b) / 2)
        # The determinant gives the other one without cancellation.
        quotient = (a * b - (a + b) * c) / jnp.where(lower < -c, lower, -1)
        upper = jnp.where(lower < -c, quotient, 2 * c - a - b - lower)
        return jnp.stack([lower, upper], axis=-1)

    @property
    def negative_definite(self) -> Array:
        """Whether (a + b) c < a b. At a root of the score that is a local maximum, and no more."""
        return (self.a + self.b) * self.c < self.a * self.b


def _terms(_: object, model: HarmonicTrials, data: Form) -> Array:
    exposure = exact_form(data).exposure()

    def squares(base: Array, points: Array) -> Array:
        # Index 0 is kept apart, as at w2 = 0 its term is infinite, and has no weight.
        first = jnp.sum(jnp.where(exposure.index == 0, points, 0))
        later = points / (base + jnp.maximum(exposure.index, 1)) ** 2
        total = jnp.sum(jnp.where(exposure.index > 0, later, 0))
        if exposure.ends is not None:
            first += jnp.sum(jnp.where(exposure.ends > 0, exposure.runs, 0))
            lengths = jnp.maximum(exposure.ends - 1, 0)
            total -= jnp.sum(exposure.runs * difference(2, base[None] + 1, lengths))
        return total + first / jnp.where(first == 0, 1.0, base) ** 2

    points = jnp.stack([exposure.failures, exposure.failures + exposure.successes])
    b, c = jax.vmap(squares)(jnp.stack([model.w2, model.w]), points)
    terms = jnp.stack([exposure.successes.sum() / model.w1**2, b, c])
    return jnp.where(data.is_bad(), np.nan, terms)


def hessian(model: HarmonicTrials, data: WaitingTimes | Sequences) -> Hessian:
    """The Hessian of `loglik` from trigamma functions, with no autodiff.

    Args:
        model: The point at which it is taken. Its batch broadcasts against that of `data`.
        data: Data that give the trial of each outcome, so not spans of periods.

    Returns:
        A `Hessian`, with its three terms, its matrix and its eigenvalues.

    Example:
        >>> data = Sequences.from_outcomes([1, 0, 1, 0, 1])
        >>> bool(hessian(HarmonicTrials(2.417951, 0.090355), data).negative_definite)  # a saddle
        False
    """
    if not isinstance(model, HarmonicTrials):
        raise TypeError(f"the closed form is for HarmonicTrials, not {type(model).__name__}")
    return Hessian(*jnp.moveaxis(evaluate(_terms, model, data), -1, 0))
