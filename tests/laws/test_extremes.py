"""Laws whose mass, or whose arithmetic, lies at the ends of the range of floats."""

import jax
import mpmath as mp
import numpy as np
import pytest
import reference as ref
from reference import close

import hbjax as hb
from hbjax import DisasterWalk, FirstSuccess, PowerTrials, laws


@pytest.mark.slow
def test_first_success_at_the_largest_floats():
    cases = [
        (1, 1, 1e308),
        (1e-10, 1, 1e300),
        (1e10, 1e-300, 1e20),
        (1e-15, 1e300, 7),
        (3, 2, 1.7e308),
    ]
    w1, w2, k = np.transpose(cases)
    with mp.workdps(700):
        logsf, logpmf = ([f(*case) for case in cases] for f in (ref.logsf, ref.logpmf))
    close(FirstSuccess(w1, w2).logsf(k), logsf, 1e-13, 1e-307)
    close(FirstSuccess(w1, w2).logpmf(k), logpmf, 1e-13)
    close([float(logsf[0]), float(logpmf[1])], [-709.196, -713.801], 1e-6)


def test_first_success_at_the_largest_floats_in_float32(float32):
    cases = np.array([(1, 1, 3e38), (1e-10, 1, 1e30), (1e-12, 1e15, 3)], np.float32)
    w1, w2, k = cases.T
    with mp.workdps(120):
        close(FirstSuccess(w1, w2).logsf(k), [ref.logsf(*c) for c in cases.tolist()], 1e-5)
        close(FirstSuccess(w1, w2).logpmf(k), [ref.logpmf(*c) for c in cases.tolist()], 1e-5)


def power_count_row(w1, w2, power, offset, n):
    row = [mp.mpf(1)]
    for m in range(offset, offset + n):
        against = w2 + mp.mpf(m) ** power
        pairs = zip([*row, 0], [0, *row], strict=True)
        row = [(same * against + before * w1) / (w1 + against) for same, before in pairs]
    return row


@pytest.mark.slow
@pytest.mark.parametrize(("double", "digits"), [(True, 1e-11), (False, 3e-5)])
def test_counts_under_steep_powers(double, digits):
    cases = [(2, 1, 15, 0, 60), (2, 1, 200, 0, 60), (2, 1, 200, 100, 60), (1e30, 3e30, 15, 0, 250)]
    k = np.array([[0, 1, 2, 30, 59, 60]] * 3 + [[0, 1, 25, 90, 150, 250]])
    rows = [power_count_row(*case) for case in cases]
    with jax.enable_x64(double):
        w1, w2, power, offset, n = np.transpose(cases)[..., None]
        law = PowerTrials(w1, w2, power).after(offset).count(n)
        logpmf = law.logpmf(k)
        logsf = law.logsf(k)
    for row, points, found, tails in zip(rows, k, logpmf, logsf, strict=True):
        close(found, [mp.log(row[j]) for j in points], digits, 1e-30)
        close(tails, [mp.log(mp.fsum(row[j + 1 :])) for j in points], digits, digits * 1e-3)
    close(float(mp.log(rows[0][60])), -2728.90, 2e-6)


def log_moment_of_excursion(w1, w2, power, order):
    """log of the sum of n**order P(L > n): by terms up to 10**6, then as an integral in log n."""
    n = np.arange(10**6, dtype=np.longdouble)
    logs = np.append(0, -np.cumsum(np.log1p(w1 / (w2 + n**power))))
    near = np.sum(n**order * np.exp(logs[:-1]))
    rest = mp.mpf(1) - power
    start = mp.mpf(10**6) - 0.5
    # The terms of log1p(w1 / (w2 + m**power)) in m**-power, integrated from `start`.
    series = [(-1) ** (j + 1) * (mp.mpf(w1 + w2) ** j - mp.mpf(w2) ** j) / j for j in (1, 2, 3)]
    primitive = lambda x: sum(
        c * x ** (1 - j * power) / (1 - j * power) for j, c in enumerate(series, 1)
    )

    def term(u):
        return mp.exp(
            (order + 1) * u + float(logs[-1]) + primitive(start) - primitive(mp.exp(u) - 0.5)
        )

    peak = max(mp.log((order + 1) / w1) / rest, 20)
    with mp.workdps(25):
        far = mp.quad(term, mp.linspace(mp.log(start), peak + 15 / mp.sqrt(rest), 40))
    return mp.log(float(near) + far)


@pytest.mark.slow
def test_mass_beyond_the_largest_float():
    cases = [(0.3, 2, 0.999), (0.9, 2, 0.999), (0.02, 0.5, 0.99)]
    totals = [log_moment_of_excursion(*case, 0) for case in cases]
    walk = DisasterWalk(*np.transpose(cases))
    close(-walk.stationary().logpmf(0), totals, 1e-10)
    close(float(totals[0]), 508.50, 1e-5)
    close(walk.excursion_length().mean(), list(map(mp.exp, totals)), 1e-8)
    means = [mp.exp(log_moment_of_excursion(*c, 1) - t) for c, t in zip(cases, totals, strict=True)]
    close(walk.stationary().mean(), means, 1e-8)
    assert (walk.stationary().sample(jax.random.key(0), (50,))[:, 0] == np.inf).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_moments_of_a_late_success():
    """At a power of nearly 0 the failures are negative binomial, and sharply peaked."""
    l = np.array([300, 10**6])
    law = PowerTrials(1.0, 3.0, 1e-14).after(1).failures_before(l)
    odds = 4
    close([law.mean(), law.var()], [l * odds, l * odds * (1 + odds)], 1e-7)


def mittag_leffler_series(w1, w2, alpha, x):
    """The density and the cdf."""
    w1, w2, alpha, x = map(mp.mpf, (w1, w2, alpha, x))
    g = w1 / alpha
    density = 0
    below = 0
    factor = mp.mpf(1)
    k = 0
    while k < 20 or abs(factor) * mp.gamma(2 + alpha * k) > 1e-18 * abs(density):
        term = factor * mp.rgamma(w2 - alpha * k)
        density = density + term
        below = below + term / (g + k)
        factor = -factor * x / (k + 1)
        k = k + 1
    constant = mp.gamma(w1 + w2) * mp.rgamma(g) * x**g
    return constant * density / x, constant * below


@pytest.mark.slow
@pytest.mark.parametrize(("double", "digits"), [(True, 1e-8), (False, 1e-4)])
def test_mittag_leffler_as_alpha_nears_1(double, digits):
    cases = [
        (2.3, 1.25, 0.95, 0.9),
        (2.3, 1.25, 0.55, 3),
        (0.3, 1e-9, 0.999, 0.9),
        (1, 0.5, 0.999, 0.9),
        (0.1, 1e-20, 0.5, 1e-19),
    ]
    *parameters, x = np.transpose(cases)
    expected = [mittag_leffler_series(*case) for case in cases]
    with jax.enable_x64(double):
        law = hb.SpeciesSampling(*parameters).limit()
        close(np.transpose([law.pdf(x), law.cdf(x)]), expected, digits)
        median = hb.SpeciesSampling(*cases[0][:3]).limit().ppf(0.5)
    close(float(mittag_leffler_series(*cases[0][:3], float(median))[1]), 0.5, digits)
    close(float(expected[0][1]), 0.701578, 1e-6)


@pytest.mark.slow
def test_mittag_leffler_is_nan_where_float32_cannot_hold_it(float32):
    assert np.isnan(laws.MittagLeffler([1e6, 1], 1.0, [0.5, 0.999999]).logpdf([2e3, 0.5])).all()
    law = laws.MittagLeffler(1000.0, 0.6, 0.45)
    both_sides = [1.0, 1e3]
    assert np.isnan([law.cdf(both_sides), law.sf(both_sides)]).all()


def test_squared_norm_close_to_0():
    x = np.array([1e-300, 1e-60])
    close(laws.SquaredNorm(2.0, 0.0).logcdf(x), [mp.log(mp.erf(mp.sqrt(v) / 2)) for v in x], 1e-12)


@pytest.mark.slow
def test_deviance_is_finite_where_an_expectation_underflows():
    data = hb.Abundances.from_counts([1] * 200 + [300])
    fit = hb.fit(hb.SpeciesSampling, data, fixed={"w1": 1e4, "alpha": 0})
    outcome = hb.hypothesis.goodness_of_fit(fit, key=jax.random.key(0), replicates=19)
    # Ewens: E A(m) = (theta / m) n! / (n - m)! / [theta + n - m]_m.
    expected = lambda m: 1e4 / mp.mpf(m) * mp.ff(500, m) / mp.rf(10**4 + 500 - m, m)
    total, rare = (mp.fsum(map(expected, range(first, 501))) for first in (1, 257))
    assert float(rare) == 0
    close(
        outcome.statistic, 2 * (200 * mp.log(200 / expected(1)) - mp.log(rare) - 201 + total), 1e-9
    )
    assert outcome.pvalue == 0.05


@pytest.mark.slow
def test_information_of_waits_that_outlast_the_floats(float32):
    model = PowerTrials([0.01, 2.0], 1.0, 0.98)
    information = hb.fisher_information(model, hb.WaitingTimes.from_times([1, 2]))
    assert np.isnan(information[0]).all()
    assert (np.linalg.eigvalsh(information[1]) > 0).all()
