"""Values that cannot be beaten, such as no rain or a humidity of 100%."""

import numpy as np

from hbjax._core.checks import namespace
from hbjax._core.types import Values

# The highest value is a bound if it occurs so often, and so many times as often as the next.
_PILE = 4
_PILE_RATIO = 3


def at_a_bound(values: Values) -> Values:
    """Whether each series has reached one. The last two axes are a network's series and years.

    A bound is the network's highest value, if values pile up there; or if it is 0, and some series
    has had it twice. Rounding alone makes the highest value rarer than the next.
    """
    xp = namespace(values)
    network = -2, -1
    values = xp.where(xp.isnan(values), -np.inf, values)
    highest = values.max(axis=network, keepdims=True, initial=-np.inf)
    at_highest = (values == highest) & (values > -np.inf)
    others = xp.where(at_highest, -np.inf, values)
    next_highest = others.max(axis=network, keepdims=True, initial=-np.inf)
    at_next = (values == next_highest) & (values > -np.inf)

    times = at_highest.sum(axis=-1)
    total = times.sum(axis=-1)
    piles_up = (total >= _PILE) & (total > _PILE_RATIO * at_next.sum(axis=network))
    is_zero = (highest[..., 0, 0] == 0) & (times > 1).any(axis=-1)
    return (times > 0) & (piles_up | is_zero)[..., None]
