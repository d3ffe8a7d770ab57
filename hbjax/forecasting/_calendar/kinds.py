"""A base's customers, merged into a few kinds for each cohort so that sums over them are quick."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax.forecasting._calendar.covariates import Slopes, fade

# Cohorts times kinds, and the bounds on the kinds of one cohort.
_KINDS_IN_ALL = 4096
_LEAST_KINDS = 8
_MOST_KINDS = 64
# A customer's kind follows their odds so many periods ahead.
_LOOK_AHEAD = 4


class Kinds(NamedTuple):
    """Customers of like risk, with a column for each kind.

    There is a row for each age on the last date, and a last row for the mix of one who joins.
    """

    amounts: Array  # the number of customers, or the sum of their prices
    squares: Array  # the sum of the squares of what each adds to that
    covariates: Array | None  # their means, less those of all customers

    @classmethod
    def of_counts(cls, counted: Array) -> Self:
        """One kind for each age, as customers differ in nothing else."""
        amounts = jnp.append(counted, 1)[:, None]
        return cls(amounts, amounts, None)

    @classmethod
    def of_customers(
        cls,
        ages: np.ndarray,
        is_active: np.ndarray,
        joined_lately: np.ndarray,
        prices: np.ndarray,
        size: int,
        matrix: np.ndarray | None,
        slopes: Slopes | None,
    ) -> Self:
        """Sort single customers into equally wide bands of their log-odds.

        `matrix` has their covariates, and `size` is the number of ages. Those who will join are
        taken to be like those who did lately.
        """
        lately = np.flatnonzero(joined_lately)
        active = np.flatnonzero(is_active)
        customers = np.append(active, lately)
        rows = np.append(ages[active], np.full(len(lately), size))
        weights = np.append(np.ones(len(active)), np.ones(len(lately)) / len(lately))

        count = 1
        kinds = np.zeros(len(rows), int)
        if matrix is not None and slopes is not None:
            count = int(np.clip(_KINDS_IN_ALL // size, _LEAST_KINDS, _MOST_KINDS))
            columns = matrix[customers] - slopes.means
            level, fading = slopes.coefficients @ columns.T
            age = np.where(rows == size, 0, rows) + _LOOK_AHEAD
            risk = level + fading * fade(age, slopes.usual_age)
            edges = np.linspace(risk.min(initial=0), risk.max(initial=0), count + 1)
            kinds = np.searchsorted(edges[1:-1], risk)

        def total(values: np.ndarray) -> np.ndarray:
            sums = np.bincount(rows * count + kinds, weights * values, (size + 1) * count)
            return sums.reshape(size + 1, count)

        prices = prices[customers]
        amounts = total(prices)
        covariates = None
        if count > 1:
            sums = np.stack([total(prices * column) for column in columns.T], axis=-1)
            covariates = sums / np.where(amounts > 0, amounts, 1)[..., None]
        return cls(amounts, total(prices**2), covariates)  # type: ignore[arg-type]
