"""What must hold of any law at any parameters, and so needs no oracle.

`HBJAX_SWEEP=8 pytest tests/laws/test_invariants.py` draws eight times as many parameters.
"""

import os

import jax
import numpy as np
import pytest
from law_domains import DOMAINS
from scipy import special, stats

from hbjax import laws

DRAWS = 400
LEVELS = np.array([1e-9, 0.02, 0.5, 0.98])[:, None]
FALSE_ALARM = 1e-7  # for each comparison of draws with a cdf
QUICK = ("first_success", "normal")
# Each point of these is a double sum or a long one, so that a sweep takes minutes.
HEAVY = (
    *("gap", "geometric_window_success_time", "mittag_leffler"),
    *(
        "power_count",
        "power_failures_before",
        "extinction_time",
        "stationary",
        "critical_stationary",
    ),
)
MARKS = dict.fromkeys(QUICK, ()) | dict.fromkeys(HEAVY, (pytest.mark.heavy, pytest.mark.optimised))


class Sweep:
    """A batch of one law's members, at their quantiles and at the ends of the range of floats."""

    def __init__(self, domain, seed, dtype):
        rng = np.random.default_rng(seed)
        self.domain = domain
        self.info = np.finfo(dtype)
        self.parameters = np.array([r.draw(rng, self.domain.members) for r in domain.ranges], dtype)
        self.law = domain.build(*self.parameters)
        self.discrete = np.bool_(isinstance(self.law, laws.DiscreteLaw))
        # The share of a logarithm that may be wrong: the documented 11 or 5 digits, less one.
        self.digits = 1e-10 if dtype == np.float64 else 1e-4
        self.reach = float(self.info.max) * 1e-4
        self.faults = []

        self.quantiles = np.asarray(self.law.ppf(LEVELS.astype(dtype)), float)
        ends = [0, 1, 60, 1e6, self.info.max / 2, self.reach] if self.discrete else [1e-30, 1, 1e30]
        ends = np.broadcast_to(np.array(ends, float)[:, None], (len(ends), self.domain.members))
        right = np.fmin(np.vstack([self.quantiles, ends]), min(domain.farthest, self.info.max / 2))
        step = np.abs(right) * self.digits**0.5
        step = np.maximum(np.floor(step / 2) * 2, 1) if self.discrete else step
        middle = np.where(self.discrete & (step == 1), right, right - step / 2)
        self.points = np.stack([right - step, middle, right]).astype(dtype)
        tails = self.law._sized_for(self.points)._apply("_tails_anywhere", k=self.points)
        self.logcdf, self.logsf = np.array(tails, float)
        density = self.law.logpmf if self.discrete else self.law.logpdf
        self.density = np.asarray(density(self.points), float)
        # Rounding a point by a few units in its last place moves a log tail by this much.
        steepness = np.exp(self.density - np.minimum(self.logcdf, self.logsf))
        self.blur = np.nan_to_num(8 * self.info.eps * np.abs(self.points) * steepness, posinf=0)

    def expect(self, name, holds, *values):
        for value in values:
            holds = holds | np.isnan(value) & self.domain.may_be_nan(self.info, *self.parameters)
        for *where, member in np.argwhere(~holds)[:3]:
            shown = [np.broadcast_to(v, holds.shape)[(*where, member)].item() for v in values]
            self.faults.append(f"{name} at {self.parameters[:, member].tolist()}: {shown}")

    def slack(self, logs):
        return self.digits * (1 + np.abs(np.nan_to_num(logs, neginf=0)))

    def tails_are_probabilities(self):
        total = np.logaddexp(self.logcdf, self.logsf)
        inside = (self.logcdf <= 0) & (self.logsf <= 0) & (np.abs(total) < self.digits / 100)
        self.expect("tails add to 1", inside, self.points, self.logcdf, self.logsf)
        self.expect("a density", self.density < np.inf, self.points, self.density)

    def tails_are_monotone(self):
        order = np.argsort(self.points.reshape(-1, self.domain.members), axis=0)
        x, logcdf, logsf, blur = (
            np.take_along_axis(v.reshape(-1, self.domain.members), order, 0)
            for v in (self.points, self.logcdf, self.logsf, self.blur)
        )
        for low, high in [(logcdf[:-1], logcdf[1:]), (logsf[1:], logsf[:-1])]:
            self.expect(
                "monotone",
                ~(low > high + self.slack(high) + blur[1:] + blur[:-1]),
                x[1:],
                low,
                high,
            )

    def quantiles_invert_the_cdf(self):
        found = self.quantiles
        count = len(LEVELS)
        level = np.log(LEVELS)
        before = self.logcdf[0, :count]
        at = self.logcdf[2, :count]
        last = self.logcdf[2, -1]
        slack = self.slack(level) + self.blur[2, :count]
        right = (before <= level + slack) & (at >= level - slack)
        # Past the reach of a search a quantile is infinite; past a documented limit, NaN.
        beyond = (found >= self.reach) | np.isnan(found) & (self.domain.farthest < np.inf)
        right = np.where(beyond, last <= level + slack, right) | self.on_an_end(found)
        self.expect("the quantile inverts the cdf", right, LEVELS, found, before, at)

    def on_an_end(self, x):
        """Whether a continuous variable is nearer to an end of its support than floats resolve."""
        at_one = np.abs(x - 1) < 1e3 * self.info.eps
        return ~self.discrete & ((np.abs(x) < 1e4 * self.info.tiny) | at_one)

    def tails_agree_with_the_density(self):
        """The mass between two points, by Simpson's rule where they are not neighbours."""
        width = self.points[2].astype(float) - self.points[0]
        single = self.discrete & (width == 1)
        left, middle, right = self.density
        weights = np.array([1, 4, 1])[:, None, None] * width / 6
        weights = weights + self.discrete * np.array([-0.5, 0, 0.5])[:, None, None]
        mass = np.where(single, right, special.logsumexp(self.density, 0, weights))
        smooth = single | (np.abs(left - middle) + np.abs(right - middle) < self.digits**0.25)
        lower = self.logcdf[2] < self.logsf[0]
        small = np.where(lower, self.logcdf[0], self.logsf[2])
        large = np.where(lower, self.logcdf[2], self.logsf[0])
        total = np.logaddexp(small, mass)
        agree = (total == large) | (
            np.abs(total - large) <= self.slack(large) + self.blur.max(axis=0)
        )
        self.expect(
            "tail and density", agree | ~smooth | (width == 0), self.points[2], total, large
        )

    def moments_bound_the_quantiles(self):
        """Cantelli's inequality."""
        mean = np.asarray(self.law.mean(), float)
        variance = np.asarray(self.law.var(), float)
        self.expect("a variance", (variance >= 0) & ~np.isnan(mean), mean, variance)
        spread = np.sqrt(variance) * 1.001
        slack = self.digits * np.abs(mean)
        low = mean - spread * np.sqrt((1 - LEVELS) / LEVELS)
        high = mean + spread * np.sqrt(LEVELS / (1 - LEVELS))
        outside = (self.quantiles < low - slack) | (self.quantiles > high + slack)
        self.expect("Cantelli", ~outside, LEVELS, self.quantiles, mean, variance)

    def draws_follow_the_cdf(self):
        cheap = (self.quantiles[-1] < 300) | (not self.domain.by_skipping)
        law = self.domain.build(
            *self.parameters[:, np.where(cheap, range(self.domain.members), cheap.argmax())]
        )
        draws = np.asarray(law.sample(jax.random.key(0), (DRAWS,)))
        self.expect("a draw", ~np.isnan(draws), draws)
        x = self.points[2, 1 : len(LEVELS)]
        cdf = np.exp(self.logcdf[2, 1 : len(LEVELS)])
        below = (draws[:, None] <= x[None]).sum(axis=0)
        pvalue = np.minimum(
            stats.binom.cdf(below, DRAWS, cdf), stats.binom.sf(below - 1, DRAWS, cdf)
        )
        resolved = cheap & (x < self.reach) & ~self.on_an_end(x)
        resolved &= self.blur[2, 1 : len(LEVELS)] < 0.01
        self.expect("draws follow the cdf", (pvalue > FALSE_ALARM) | ~resolved, x, below, cdf)


@pytest.mark.parametrize("dtype", [np.float64, np.float32], ids=["float64", "float32"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=MARKS.get(name, pytest.mark.slow)) for name in DOMAINS],
)
def test_invariants(name, dtype):
    faults = []
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        for seed in range(int(os.environ.get("HBJAX_SWEEP", 1))):
            sweep = Sweep(DOMAINS[name], seed, dtype)
            sweep.tails_are_probabilities()
            sweep.tails_are_monotone()
            sweep.quantiles_invert_the_cdf()
            sweep.tails_agree_with_the_density()
            sweep.moments_bound_the_quantiles()
            sweep.draws_follow_the_cdf()
            faults += sweep.faults
    assert not faults, "\n".join(faults)


def test_every_law_is_swept():
    def kinds(base):
        # The manual's examples define laws too.
        shipped = [kind for kind in base.__subclasses__() if kind.__module__.startswith("hbjax.")]
        return {base}.union(*map(kinds, shipped))

    swept = {type(d.build(*(np.full(1, r.usual[-1]) for r in d.ranges))) for d in DOMAINS.values()}
    concrete = {kind for kind in kinds(laws.Law) if not kind.__subclasses__()}
    assert {kind.__name__ for kind in concrete - swept} == {"LongCount"}  # a part of other laws


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float64, np.float32], ids=["float64", "float32"])
@pytest.mark.parametrize("name", ["first_success", "count"])
def test_invariants_under_the_optimiser(name, dtype):
    test_invariants(name, dtype)
