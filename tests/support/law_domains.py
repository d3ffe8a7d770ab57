"""The whole domain of every law, for the sweep of invariants. A new law joins by adding a row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from custom_models import Learning

import hbjax as hb
from hbjax import DisasterWalk, HarmonicTrials, PowerTrials, SpeciesSampling, laws


class Range(NamedTuple):
    """Log-uniform between two ends; but a third of the time ordinary, and a third on an edge."""

    low: float
    high: float
    edges: tuple = ()
    usual: tuple = (0.2, 8)
    whole: bool = False

    def draw(self, rng, size):
        wide, usual = (np.exp(rng.uniform(*np.log(ends), size)) for ends in (self[:2], self.usual))
        edge = rng.choice([self.low, self.high, *self.edges], size)
        values = np.choose(rng.integers(3, size=size), [wide, usual, edge])
        return np.round(values) if self.whole else values


class Domain(NamedTuple):
    build: Callable
    ranges: tuple
    by_skipping: bool = False  # whether a draw takes a step for each unit of its value
    farthest: float = np.inf  # the documented limit on a point
    may_be_nan: Callable = lambda *_: False  # of the float type and the parameters, as documented
    members: int = 12  # fewer where each takes long


W1 = Range(1e-6, 1e12, (1, 2))
W2 = Range(1e-6, 1e12, (0, 0, 1))
ANY_W1 = Range(1e-15, 1e15, (1, 2))
ANY_W2 = Range(1e-15, 1e15, (0, 0, 1))
POWER = Range(0.01, 200, (0.999, 1, 1.001, 15), (0.3, 3))
LOW_POWER = Range(0.01, 0.999, (0.9, 0.99), (0.3, 0.9))
ALPHA = Range(1e-6, 1, (0, 0.5, 0.999), (0.1, 0.9))
SHARE = Range(1e-9, 0.999999, (), (0.01, 0.9))
TRIALS = Range(1, 1e15, (0, 2, 60), (3, 500), whole=True)
FEW = Range(1, 200, (0, 2), (3, 60), whole=True)
ORDER = Range(1, 1000, (2,), (2, 9), whole=True)
LOG_ODDS = Range(1e-6, 30, (0,), (0.01, 2))
WINDOW = np.array([0.1, 0, 0.2, 0.3, 0.15, 0.25])


def pitman_yor(w1, w2, alpha):
    """At w2 = 0, `w1` is measured from its lower end, -alpha."""
    return SpeciesSampling(np.where((w2 == 0) & (w1 > 1e-3), w1 - alpha, w1), w2, alpha)


def limit(w1, w2, alpha):
    return pitman_yor(w1, np.where((alpha == 1) & (w2 == 0), 0.5, w2), alpha).limit()


def critical_stationary(w1, w2):
    return DisasterWalk(1 + w1, w2, np.ones_like(w1)).stationary()


def rare_fall(info, w1, w2, power):
    return w1 / (w1 + w2 + 6.0**power) < info.tiny**0.25


DOMAINS = {
    "first_success": Domain(hb.FirstSuccess, (ANY_W1, ANY_W2)),
    "sibuya": Domain(hb.Sibuya, (Range(1e-15, 1, (0.999999,), (0.1, 0.9)),)),
    "yule_simon": Domain(hb.YuleSimon, (ANY_W1,)),
    "poisson": Domain(laws.Poisson, (Range(1e-15, 1e15, (0,)),)),
    "count": Domain(lambda *x: HarmonicTrials(*x[:2]).count(x[2]), (ANY_W1, ANY_W2, TRIALS), True),
    "success_time": Domain(lambda *x: HarmonicTrials(*x[:2]).success_time(x[2]), (W1, W2, ORDER)),
    "gap": Domain(lambda *w: HarmonicTrials(*w).gap(3), (W1, W2), members=2),
    "geometric_window_count": Domain(
        lambda w1, w2, p: HarmonicTrials(w1, w2).window(p=p).count, (W1, W2, SHARE), True, members=4
    ),
    "geometric_window_first_success": Domain(
        lambda w1, w2, p: HarmonicTrials(w1, w2).window(p=p).first_success, (W1, W2, SHARE)
    ),
    "geometric_window_success_time": Domain(
        lambda w1, w2, p: HarmonicTrials(w1, w2).window(p=p).success_time(3),
        (W1, W2, SHARE),
        members=3,
    ),
    "window_count": Domain(lambda *w: HarmonicTrials(*w).window(pmf=WINDOW).count, (W1, W2)),
    "window_first_success": Domain(
        lambda *w: HarmonicTrials(*w).window(pmf=WINDOW).first_success, (W1, W2)
    ),
    "window_success_time": Domain(
        lambda *w: HarmonicTrials(*w).window(pmf=WINDOW).success_time(3), (W1, W2)
    ),
    "power_count": Domain(
        lambda *x: PowerTrials(*x[:3]).after(x[3]).count(x[4]), (W1, W2, POWER, FEW, TRIALS), True
    ),
    "power_failures_before": Domain(
        lambda *x: PowerTrials(*x[:3]).failures_before(x[3]), (W1, W2, POWER, ORDER), members=4
    ),
    "extinction_time": Domain(
        lambda *x: DisasterWalk(*x[:3]).extinction_time(x[3]), (W1, W2, POWER, TRIALS)
    ),
    "weibull_first_success": Domain(
        lambda *x: hb.WeibullTrials(*x).first_success(), (W1, W1, Range(0.3, 30, (1,), (0.5, 3)))
    ),
    "weibull_count": Domain(lambda *x: hb.WeibullTrials(*x[:3]).count(x[3]), (W1, W1, POWER, FEW)),
    "chain_count": Domain(
        lambda level, gain, drift, n: Learning(-level, gain, -drift).count(n),
        (LOG_ODDS, LOG_ODDS, LOG_ODDS, FEW),
    ),
    "species_count": Domain(lambda *x: pitman_yor(*x[:3]).count(x[3]), (W1, W2, ALPHA, FEW)),
    "species_success_time": Domain(
        lambda *x: pitman_yor(*x).success_time(3), (W1, W2, ALPHA), farthest=2**17 - 2
    ),
    "missed": Domain(lambda *x: pitman_yor(*x[:3]).missed(x[3]), (W1, W2, ALPHA, FEW)),
    "stationary": Domain(lambda *x: DisasterWalk(*x).stationary(), (W1, W2, LOW_POWER), members=3),
    "critical_stationary": Domain(critical_stationary, (W1, W2), members=2),
    "overcrossing_time": Domain(
        lambda *x: DisasterWalk(*x).overcrossing_time(6, start=2),
        (W1, W2, POWER),
        may_be_nan=rare_fall,
    ),
    "overcrossing_excursion": Domain(
        lambda *x: DisasterWalk(*x[:3]).overcrossing_excursion(x[3] + 2, start=2),
        (W1, W2, POWER, FEW),
    ),
    "maximum": Domain(lambda *x: DisasterWalk(*x).maximum(12, start=1), (W1, W2, POWER)),
    "mittag_leffler": Domain(
        limit,
        (Range(1e-3, 1e3), Range(1e-6, 1e3, (0, 0)), Range(0.01, 0.999, (0.95, 1), (0.1, 0.9))),
        members=4,
        may_be_nan=lambda info, w1, w2, alpha: info.eps * (w1 / alpha + w2) > 1e-4,
    ),
    "squared_norm": Domain(laws.SquaredNorm, (ANY_W1, ANY_W2)),
    "normal": Domain(
        lambda loc, scale: laws.Normal(-loc * scale, scale), (Range(1e-6, 10), ANY_W1)
    ),
}
