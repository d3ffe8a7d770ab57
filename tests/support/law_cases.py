"""The rows of the conformance suite. A new law joins it by adding one."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np
import reference as ref
from custom_models import ByHazard, Reinforced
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


def gap_pmf(w1, w2):
    """The third gap, as a mixture over the time of the second success."""
    times = ref.success_time_pmf(w1, w2, 2, 600)
    return sum(
        p * ref.first_success_pmf(ref.hazards(w1, w2 + n, 3000)) for n, p in enumerate(times)
    )


def geometric_window(p):
    return np.append(0, stats.geom.pmf(np.arange(1, 400), p))


WINDOW = stats.binom.pmf(np.arange(13), 12, 0.4)


def success_in_window(w1, w2, window, l=1):
    return ref.success_time_pmf(w1, w2, l, len(window) - 1) * np.cumsum(window[::-1])[::-1]


def stationary_pmf(w1, w2, power):
    reached = np.append(1, np.cumprod(1 - ref.hazards(w1, w2, LONG, power)))
    return reached / reached.sum()


def maximum_pmf(w1, w2, power):
    below = [ref.staying(w1, w2, power, level, 1, 9)[0][-1] for level in range(1, 11)]
    return np.diff([0, 0, *below])


def excursion_pmf(w1, w2, power):
    climbs = 1 - ref.hazards(w1, w2, 4, power)
    later = (1 - climbs[2:].prod()) * stats.geom.pmf(np.arange(1, LONG), climbs.prod())
    return np.append([0, climbs[2:].prod()], later)


def weibull_pmf(w1, w2, shape):
    with mpmath.workdps(30):
        sf = [
            mpmath.beta(w1, w2 + mpmath.mpf(k) ** shape) / mpmath.beta(w1, w2) for k in range(3000)
        ]
        return np.append(0, -np.diff(sf)).astype(float)


CASES = {
    "count": Case(
        lambda *w: hb.HarmonicTrials(*w).count(40),
        (2.5, 1.5),
        lambda *w: ref.count_rows(*w, 40)[-1],
    ),
    "poisson": Case(hb.laws.Poisson, (3.5,), lambda rate: stats.poisson.pmf(np.arange(150), rate)),
    "success_time": Case(
        lambda *w: hb.HarmonicTrials(*w).success_time(3),
        (9.5, 4.0),
        lambda *w: ref.success_time_pmf(*w, 3, 4000),
    ),
    "gap": Case(lambda *w: hb.HarmonicTrials(*w).gap(3), (12.5, 4.0), gap_pmf),
    "geometric_window_count": Case(
        lambda w1, w2, p: hb.HarmonicTrials(w1, w2).window(p=p).count,
        (2.5, 1.5, 0.3),
        lambda w1, w2, p: geometric_window(p) @ ref.count_rows(w1, w2, 399),
    ),
    "geometric_window_first_success": Case(
        lambda w1, w2, p: hb.HarmonicTrials(w1, w2).window(p=p).first_success,
        (2.5, 1.5, 0.3),
        lambda w1, w2, p: success_in_window(w1, w2, geometric_window(p)),
        moments=(np.inf,) * 3,
    ),
    "geometric_window_success_time": Case(
        lambda w1, w2, p: hb.HarmonicTrials(w1, w2).window(p=p).success_time(3),
        (2.5, 1.5, 0.3),
        lambda w1, w2, p: success_in_window(w1, w2, geometric_window(p), 3),
        moments=(np.inf,) * 3,
    ),
    "window_success_time": Case(
        lambda *w: hb.HarmonicTrials(*w).window(pmf=WINDOW).success_time(3),
        (2.5, 1.5),
        lambda *w: success_in_window(*w, WINDOW, 3),
        moments=(np.inf,) * 3,
    ),
    "window_count": Case(
        lambda *w: hb.HarmonicTrials(*w).window(pmf=WINDOW).count,
        (2.5, 1.5),
        lambda *w: WINDOW @ ref.count_rows(*w, 12),
    ),
    "window_first_success": Case(
        lambda *w: hb.HarmonicTrials(*w).window(pmf=WINDOW).first_success,
        (2.5, 1.5),
        lambda *w: success_in_window(*w, WINDOW),
        moments=(np.inf,) * 3,
    ),
    "power_count": Case(
        lambda *x: hb.PowerTrials(*x).after(3).count(200),
        (2.5, 1.5, 0.7),
        lambda w1, w2, power: ref.count_rows(w1, w2, 200, power, offset=3)[-1],
    ),
    "power_failures_before": Case(
        lambda *x: hb.PowerTrials(*x).failures_before(2),
        (2.5, 1.5, 0.6),
        lambda w1, w2, power: ref.success_time_pmf(w1, w2, 2, 4000, power)[2:],
    ),
    "species_count": Case(
        lambda *x: hb.SpeciesSampling(*x).count(60),
        (2.5, 1.5, 0.4),
        lambda w1, w2, alpha: ref.count_rows(w1, w2, 60, alpha=alpha)[-1],
    ),
    "species_success_time": Case(
        lambda *x: hb.SpeciesSampling(*x).success_time(3),
        (9.5, 4.0, 0.4),
        lambda w1, w2, alpha: ref.success_time_pmf(w1, w2, 3, 4000, alpha=alpha),
    ),
    "missed": Case(
        lambda *w: hb.SpeciesSampling(*w, 0.4).missed(20),
        (2.5, 1.5),
        lambda w1, w2: stats.betabinom.pmf(np.arange(21), 20, w2, w1),
    ),
    "stationary": Case(
        lambda *x: hb.DisasterWalk(*x).stationary(), (1.5, 2.5, 0.6), stationary_pmf
    ),
    "overcrossing_time": Case(
        lambda *x: hb.DisasterWalk(*x).overcrossing_time(4, start=2),
        (1.5, 2.5, 0.6),
        lambda *x: ref.staying(*x, 4, 2, 3000)[1],
    ),
    "overcrossing_excursion": Case(
        lambda *x: hb.DisasterWalk(*x).overcrossing_excursion(3, start=2),
        (1.5, 2.5, 0.6),
        excursion_pmf,
    ),
    "maximum": Case(
        lambda *x: hb.DisasterWalk(*x).maximum(9, start=1), (1.5, 2.5, 0.6), maximum_pmf
    ),
    "custom_count": Case(
        lambda *w: ByHazard(*w).after(2).count(40),
        (2.5, 1.5),
        lambda w1, w2: ref.count_rows(w1, w2 + 2, 40)[-1],
    ),
    "custom_first_success": Case(
        lambda *w: ByHazard(*w).first_success(),
        (9.5, 4.0),
        lambda *w: ref.first_success_pmf(ref.hazards(*w, 4000)),
    ),
    "custom_failures_before": Case(
        lambda *w: ByHazard(*w).failures_before(3),
        (9.5, 4.0),
        lambda *w: ref.success_time_pmf(*w, 3, 4000)[3:],
    ),
    "chain_count": Case(
        lambda *x: Reinforced(*x).count(30),
        (2.5, 1.5, 0.4),
        lambda w1, w2, alpha: ref.count_rows(w1, w2, 30, alpha=alpha)[-1],
    ),
    "weibull_first_success": Case(
        lambda *x: hb.WeibullTrials(*x).first_success(), (6.5, 40.0, 1.4), weibull_pmf
    ),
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
