"""What each figure of a forecast rests on."""

import enum

import jax.numpy as jnp
from jax import Array


class Basis(enum.IntEnum):
    """`Forecast.status` holds these as integers.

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

    @property
    def message(self) -> str:
        """What it means for a reader of the figures."""
        return _MESSAGES[self]


_MESSAGES = {
    Basis.OBSERVED: "The data show this, so it rests on no model.",
    Basis.INTERPOLATED: (
        "The data skip this period, so it is read off a smooth curve between the periods around "
        "it. The limits do not allow for that curve being wrong."
    ),
    Basis.EXTRAPOLATED: (
        "This continues the late periods, or the rare species. The limits allow for a drift from "
        "that trend, but not for a change of which the data show no sign."
    ),
    Basis.THIN: (
        "There are few events, periods or rare species, so this rests more on the trend that is "
        "usual than on these data's own. Pool like cohorts, or sample more. If the data are "
        "shares, multiply them by the cohort's size."
    ),
    Basis.UNEVEN: (
        "The late periods or the rare species do not follow a smooth trend, as with renewal "
        "spikes, a steep rise, or singletons filtered out. The limits are wider for it, and may "
        "still miss."
    ),
    Basis.PLAIN_FIT: (
        "Late entry leaves some period with nobody observed, so this comes from the plain fit of "
        "HarmonicTrials, and its limits trust that model."
    ),
    Basis.UNKNOWN: (
        "The data cannot tell, so this is NaN: they are empty or bad, hold no event or only one "
        "period, or leave a period that matters unobserved."
    ),
}


def graded(*faults: tuple[Basis, Array]) -> Array:
    """The first basis whose condition holds, or else `EXTRAPOLATED`."""
    bases, conditions = zip(*faults, strict=True)
    return jnp.select(conditions, list(map(int, bases)), int(Basis.EXTRAPOLATED))
