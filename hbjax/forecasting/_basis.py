"""What each figure of a forecast rests on."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._results import Figures


class Basis(enum.IntEnum):
    """`Forecast.basis` has their names, and `Forecast.status` their integers.

    The first seven integers are also those of a fit's `Status`, which means other things. So
    compare names.

    Example:
        >>> Basis.OBSERVED.message
        'The data show this, so it rests on no model.'
    """

    OBSERVED = 0
    INTERPOLATED = 1
    EXTRAPOLATED = 2
    THIN = 3
    UNEVEN = 4
    PLAIN_FIT = 5
    UNKNOWN = 6
    # From here on, no code equals a `Status`.
    MODEL = 100
    SHRUNKEN = 101

    @property
    def message(self) -> str:
        """What it means for a reader of the figures."""
        return _MESSAGES[self]


_MESSAGES = {
    Basis.OBSERVED: "The data show this, so it rests on no model.",
    Basis.INTERPOLATED: (
        "The data skip this period, so it is read off a smooth curve between the periods around "
        "it. The limits allow for another smooth curve, but not for a spike."
    ),
    Basis.EXTRAPOLATED: (
        "This continues the last well-observed periods, or the rare species. The limits allow for "
        "a drift from that trend, but not for a change of which the data show no sign."
    ),
    Basis.THIN: (
        "There are few events, periods or rare species, so this rests more on the trend that is "
        "usual than on these data's own. Pool like cohorts, or sample more. If the data are "
        "shares, multiply them by the cohort's size."
    ),
    Basis.UNEVEN: (
        "The late periods or the rare species do not follow a smooth trend, as with renewal "
        "spikes, a steep rise, or singletons filtered out. The limits are wider for it, and may "
        "still miss. If contracts renew, ask hb.outlook(data) instead."
    ),
    Basis.PLAIN_FIT: (
        "Late entry leaves some period with nobody observed, so this comes from the plain fit of "
        "HarmonicTrials, and its limits trust that model."
    ),
    Basis.UNKNOWN: (
        "The data cannot tell, so this is NaN: they are empty or bad, hold no event or only one "
        "period, leave a period that matters unobserved, or do not settle the model's answer."
    ),
    Basis.MODEL: (
        "This is the model's answer. Any limits are for its parameters, and take the model to be "
        "true; check() of the fit says whether the data agree."
    ),
    Basis.SHRUNKEN: (
        "This is a posterior mean, which draws each data set toward what all have in common. The "
        "limits take the model and the prior to be true."
    ),
}
# The same, of figures that come from an outlook.
CALENDAR_MESSAGES = {
    Basis.EXTRAPOLATED: (
        "This continues churn at its present level, with the ages, renewals and seasons of the "
        "past. The limits allow for it to move as it has moved before, but not for a change of "
        "which the data show no sign, such as a new price."
    ),
    Basis.THIN: (
        "Few have left, or few periods have been seen, so this rests more on what is usual than "
        "on these data. Merge small groups."
    ),
    Basis.UNEVEN: (
        "Churn has swung very widely, as in a crisis or when leavers are recorded in batches. The "
        "limits are wide for it, and may still miss."
    ),
    Basis.UNKNOWN: (
        "The data cannot tell, so this is NaN: they are empty or bad, nobody has left, or they "
        "cover only one period."
    ),
}


def names_of(status: Array) -> np.ndarray:
    """The name of each code."""
    names = np.array([basis.name for basis in Basis])
    return names[np.searchsorted(list(Basis), np.asarray(status))]


def first_fault(*faults: tuple[Basis, Array]) -> Array:
    """The first basis whose condition holds, or else `EXTRAPOLATED`."""
    bases, conditions = zip(*faults, strict=True)
    return jnp.select(conditions, list(map(int, bases)), int(Basis.EXTRAPOLATED))


def graded(figures: Figures, basis: Array | int, has_limits: bool = True) -> Figures:
    """With a status. The limits enclose the estimate, which is NaN just where it is unknown."""
    estimate, lower, upper = figures[:3]
    xp = namespace(estimate, lower, upper)
    unknown = (basis == Basis.UNKNOWN) | xp.isnan(estimate)
    if has_limits:
        unknown |= xp.isnan(lower) | xp.isnan(upper)
    return figures._replace(
        estimate=xp.where(unknown, np.nan, estimate),
        lower=xp.where(unknown, np.nan, xp.minimum(lower, estimate)),
        upper=xp.where(unknown, np.nan, xp.maximum(upper, estimate)),
        status=xp.where(unknown, Basis.UNKNOWN, basis).astype(np.int32),
    )
