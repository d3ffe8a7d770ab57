"""A base without a calendar, in which everyone who joins follows the same curve."""

from types import ModuleType
from typing import NoReturn

import numpy as np
from jax import Array

from hbjax._core.types import Values
from hbjax._numerics.margins import safe_divide
from hbjax._results import Figures
from hbjax._runtime import hosted
from hbjax.forecasting._waiting.customers import Staying

NO_CALENDAR = (
    "These data have no calendar, so the limits allow for the usual movement of one. With the "
    "dates, as hb.Cohorts, the forecast would follow the base's own."
)


class Steady:
    """What the answerers of one curve share. Each gives `at` and `of_today`."""

    notes_on_base: tuple[str, ...] = ()

    def at(self, period: Values) -> Figures:
        """The share still waiting after these periods."""
        raise NotImplementedError

    def of_today(self, ahead: Values) -> tuple[Figures, Array]:
        """The number of customers expected to stay so long, and the number now."""
        raise NotImplementedError

    def staying(self, ahead: Values, new: Values | None) -> Staying:
        """The number active after 1, 2, ... periods, if so many join in each."""
        staying = hosted(_by_chance)(*self.of_today(ahead))
        return staying if new is None else hosted(_with_sign_ups)(staying, self.at(ahead - 1), new)

    def dates(self, periods: int) -> tuple[str, ...]:
        return ()

    @property
    def period(self) -> str:
        return "period"

    def priced(self, column: str) -> NoReturn:
        raise TypeError(
            f"price is {column!r}, which names a column, and only Cohorts.from_dates keeps any"
        )


def _by_chance(xp: ModuleType, expected: Figures, active: Array) -> Staying:
    """Add the variance of the number that will be seen."""
    active = xp.broadcast_to(active, expected.estimate.shape)
    # Each stays or leaves by chance, with the variance n p (1 - p) at most.
    variance = expected.estimate * (1 - safe_divide(expected.estimate, active))
    return Staying(expected._replace(start=active), variance, active)


def _with_sign_ups(xp: ModuleType, today: Staying, shares: Figures, new: Array) -> Staying:
    """Add those who will join, of whom the `shares` are left at the ages 0, 1, ...

    All rests on one curve, so the margins add.
    """
    dates = np.arange(len(new))
    ages = dates[:, None] - dates  # on the date d, of those who joined on the date j
    has_joined = (ages >= 0).astype(new.dtype)

    def joined(by_age: Array) -> Array:
        """On each date, the sum of a value by age over all who have joined."""
        by_age = xp.broadcast_to(by_age, new.shape)
        return xp.einsum("dj,dj...,j...->d...", has_joined, by_age[ages.clip(0)], new)

    expected = today.expected
    estimate = expected.estimate + joined(shares.estimate)
    lower = expected.lower + joined(shares.lower)
    upper = expected.upper + joined(shares.upper)
    # The errors that data sets share grow in step with the margins.
    growth = safe_divide(upper - lower, expected.upper - expected.lower)
    expected = expected._replace(
        estimate=estimate,
        lower=lower,
        upper=upper,
        status=xp.maximum(expected.status, shares.status),
        shared=None if expected.shared is None else expected.shared * growth[..., None],
        margins=None,
    )
    variance = today.variance + joined(shares.estimate * (1 - shares.estimate))
    return Staying(expected, variance, today.most + new.cumsum(axis=0))
