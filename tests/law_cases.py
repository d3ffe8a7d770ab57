"""The rows of the conformance suite. A new law joins it by adding one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import reference as ref
from scipy import special, stats

import hbjax as hb

LONG = 20_000  # terms of a reference pmf; the moments that are checked have converged by then


class Case(NamedTuple):
    build: Callable  # from continuous parameters to the law
    parameters: tuple
    pmf: Callable  # from the same parameters to P(X = 0), P(X = 1), ..., independently of hbjax
    moments: tuple | None = None  # mean, variance, third factorial moment, if the pmf is too short


def sibuya_pmf(a):
    k = np.arange(LONG)
    return np.where(k > 0, np.abs(special.binom(a, k)), 0)


CASES = {
    "first_success": Case(
        hb.FirstSuccess,
        (7.5, 9.25),
        lambda w1, w2: stats.betanbinom.pmf(np.arange(LONG) - 1, 1, w1, w2),
    ),
    "sibuya": Case(hb.Sibuya, (0.4,), sibuya_pmf, moments=(np.inf,) * 3),
    "yule_simon": Case(
        hb.YuleSimon,
        (2.5,),
        lambda rho: stats.yulesimon.pmf(np.arange(LONG), rho),
        moments=(*stats.yulesimon.stats(2.5), np.inf),
    ),
}
