"""The checked terms of a value: which payments count, and at what discount."""

import numpy as np

from hbjax._core.checks import namespace, static_size
from hbjax._core.types import Numbers
from hbjax._parametric import Interval, non_negative
from hbjax._runtime import rounded_width
from hbjax.forecasting._ask import Asked
from hbjax.forecasting._waiting.customers import LONGEST_SUM, Terms

_DISCOUNT = Interval(
    0.0,
    np.inf,
    "finite and > 0, such as 0.01 for 1% a period. Undiscounted, the value is often infinite: "
    "pass horizon=, the number of payments that count",
)


def checked_terms(
    source: Asked, discount: Numbers, horizon: int | None, schedule: Numbers | None
) -> Terms:
    """The arguments of a value as `Terms`, whose factors are filled up with 0 to a round length."""
    discount = source.argument("discount", discount, _DISCOUNT if horizon is None else non_negative)
    if horizon is None and schedule is None:
        return Terms(discount, None, endless=True)
    first = source.argument("schedule", [] if schedule is None else schedule, non_negative)
    if first.ndim != 1:
        raise ValueError(
            f"schedule has shape {first.shape}, but must be a list with a factor for each of the "
            "first payments, such as [0, 0.5]"
        )
    why = "each payment is added up"
    length = static_size("the length of schedule", len(first), 0, LONGEST_SUM, why)
    if horizon is not None:
        length = static_size("horizon", horizon, 1, LONGEST_SUM, why)
    if len(first) > length:
        raise ValueError(f"schedule has {len(first):,} payments, but horizon counts {length:,}")
    xp = namespace(first)
    factors = xp.pad(first, (0, length - len(first)), constant_values=1)
    if horizon is None:
        factors -= 1  # the endless sum has each payment once already
    width = rounded_width(max(length, 2), small=True, least=16)
    return Terms(discount, xp.pad(factors, (0, width - length)), endless=horizon is None)
