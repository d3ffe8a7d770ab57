"""What each figure of a forecast rests on."""

from __future__ import annotations

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._results import Figures


class Basis(enum.IntEnum):
    """What a figure of a forecast rests on, and so how far it can be trusted.

    `Forecast.basis` has their names, and `Forecast.status` their integers.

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
    LOWER_BOUND = 102
    FAR = 103
    FILTERED = 104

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
        "spikes or a steep rise. The limits are wider for it, and may still miss. "
        "If contracts renew, ask hb.outlook(data) instead."
    ),
    Basis.PLAIN_FIT: (
        "Late entry leaves some period with nobody observed, so this comes from the plain fit of "
        "HarmonicTrials, and its limits trust that model."
    ),
    Basis.UNKNOWN: (
        "The data cannot tell, so this is NaN: they are empty or bad, hold no event or only one "
        "period, leave a period that matters unobserved, lack their singletons, or do not settle "
        "the model's answer."
    ),
    Basis.MODEL: (
        "This is the model's answer. Any limits are for its parameters, and take the model to be "
        "true; check() of the fit says whether the data agree."
    ),
    Basis.SHRUNKEN: (
        "This is a posterior mean, which draws each data set toward what all have in common. The "
        "limits take the model and the prior to be true."
    ),
    Basis.LOWER_BOUND: (
        "This is Chao's estimate, a lower bound: no sample can tell how many very rare species "
        "there are. The limits are for that bound, so the population may lie above them."
    ),
    Basis.FAR: (
        "This lies far past the horizons at which the method has been tried on real data. The "
        "limits are wider for it. Rely on them, and not on the estimate."
    ),
    Basis.FILTERED: (
        "The sample lacks its singletons, so this describes only what a filter left. It and its "
        "limits are too low for the community, most of all at order 0."
    ),
}
# The same, of figures that come from an outlook.
_OF_OUTLOOKS = {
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
_OF_SPECIES = {
    Basis.OBSERVED: (
        "The sample shows this, so it rests on no model. The limits allow for the luck of the "
        "sample."
    ),
    Basis.EXTRAPOLATED: (
        "This goes beyond the sample, by what its rare species show. The limits allow for a drift "
        "from their trend, but not for another habitat, season or method."
    ),
    Basis.THIN: (
        "The sample has few rare species, covers little of its community, or is too small for so "
        "high an order. So this rests on little. Sample more."
    ),
    Basis.UNEVEN: (
        "The numbers of rare species do not follow a smooth trend. The limits are wider for it, "
        "and may still miss."
    ),
    Basis.UNKNOWN: (
        "The data cannot tell, so this is NaN: the sample is empty or bad, is too small, or lacks "
        "its singletons."
    ),
}
_OF_RECORDS = {
    Basis.EXTRAPOLATED: (
        "This continues the trend of the recent years, as far as they show one. The limits are for "
        "the number that will be seen, and allow for the trend to change as it has before."
    ),
    Basis.MODEL: (
        "This is the law 1 / m, which takes the order of the years not to matter, and no value to "
        "equal a record. The limits are for the number that will be seen."
    ),
    Basis.THIN: "The series are short, so a trend would hardly show in them.",
    Basis.UNKNOWN: "The data cannot tell, so this is NaN: no series has two values, or one is bad.",
}
# The messages that take the place of the usual ones, by a question's topic.
MESSAGES_ON = {"outlook": _OF_OUTLOOKS, "species": _OF_SPECIES, "records": _OF_RECORDS}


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
