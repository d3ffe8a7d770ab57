"""Transitions with fractional tallies, as a model expects them."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax.data._forms.base import Form
from hbjax.data._transitions import Transitions


class TransitionForm(Form):
    """The columns of `Transitions`, for one replicate."""

    _leaves = ("observed", "trial", "earlier", "tally")
    trial: Array
    earlier: Array
    tally: Array

    @classmethod
    def of(cls, rows: Transitions) -> Self:
        size = np.abs(rows.tally).sum(axis=-1)
        return cls.single(size.dtype, ~np.isnan(size), (size, *rows))

    @property
    def transition_rows(self) -> int:
        return self.tally.shape[-1]

    def transitions(self) -> Transitions:
        return Transitions(jnp.maximum(self.trial[0], 1), self.earlier[0], self.tally[0])
