"""Counts of independent trials, far into both tails and at any size."""

import math
from fractions import Fraction

import jax
import mpmath as mp
import numpy as np
import pytest
import reference as ref
from reference import close
from scipy import stats

import hbjax as hb
from hbjax import HarmonicTrials, PowerTrials, special

W1 = 7 / 3
W2 = 5 / 4


def at(values):
    """One shape for all points, so that the tests share their compiled programs."""
    return np.resize(np.asarray(values, float), 32)


def check_against_log_row(law, row, k):
    k = at(k).astype(int)
    close(law.logpmf(at(k)), row[k], 1e-11, 1e-14)
    logcdf, logsf = ref.log_tails(row)
    close(law.logsf(at(k)), logsf[k], 1e-11, 1e-300)
    close(law.logcdf(at(k)), logcdf[k], 1e-11, 1e-300)


@pytest.mark.parametrize(
    ("w1", "w2", "n"),
    [
        (W1, W2, 1),
        (W1, W2, 2),
        (W1, W2, 3),
        (1, 0, 200),
        (1e-6, 0, 500),
        (1e-6, 1e-6, 500),
        (0.3, 1e12, 500),
        (1e12, 1e-6, 500),
        (1e12, 3e12, 500),
        (1e30, 1e30, 90),
        (30, 0.5, 500),
        (1000, 20, 3000),
    ],
)
@pytest.mark.slow
def test_harmonic_counts_in_both_tails(w1, w2, n):
    row = ref.log_count_row(w1, w2, n)
    near_mode = np.clip(row.argmax() + np.arange(-3, 4), 0, n)
    k = [*near_mode, *np.clip([0, 1, 2, 3, n - 2, n - 1, n], 0, n), *np.linspace(0, n, 18).round()]
    check_against_log_row(HarmonicTrials(w1, w2).count(n), row, k)


def series_of_pgf(power_sum, log_none, terms):
    """P(S = 0), P(S = 1), ... from the power sums of the odds, by Newton's identities."""
    sums = [None, *map(power_sum, range(1, terms))]
    masses = [mp.exp(log_none)]
    for k in range(1, terms):
        masses.append(
            mp.fsum((-1) ** (j + 1) * sums[j] * masses[k - j] for j in range(1, k + 1)) / k
        )
    return masses


@pytest.mark.parametrize("n", [10**6, 10**15])
@pytest.mark.slow
def test_harmonic_counts_of_very_many_trials(n):
    w1 = mp.mpf(2.5)
    w2 = mp.mpf(1.5)
    with mp.workdps(160):
        power_sum = lambda j: (
            (-1) ** j * w1**j * (mp.psi(j - 1, w2) - mp.psi(j - 1, w2 + n)) / mp.factorial(j - 1)
        )
        masses = series_of_pgf(power_sum, ref.logsf(w1, w2, n), 125)
        tails = [mp.log(1 - mp.fsum(masses[: k + 1])) for k in range(0, 125, 4)]
    law = HarmonicTrials(2.5, 1.5).count(n)
    k = np.arange(0.0, 125, 4)
    close(law.logpmf(k), [mp.log(p) for p in masses[::4]], 1e-12)
    close(law.logsf(k), tails, 1e-11)


def test_expected_count_of_ten_thousand():
    w1 = 400
    w2 = 3
    n = 10**15
    law = HarmonicTrials(w1, w2).count(n)
    mean = w1 * (mp.psi(0, w1 + w2 + n) - mp.psi(0, w1 + w2))
    close(law.mean(), mean, 1e-14)

    def cauchy(k):
        radius = mp.findroot(
            lambda r: w1 * r * (mp.psi(0, w1 * r + w2 + n) - mp.psi(0, w1 * r + w2)) - k, k / mean
        )
        nodes = (radius * mp.expjpi(mp.mpf(j) / 1000) for j in range(-80, 81))
        terms = (
            mp.exp(mp.loggamma(w1 * z + w2 + n) - mp.loggamma(w1 * z + w2) - k * mp.log(z))
            for z in nodes
        )
        return mp.log(mp.fsum(terms).real / 2000) - ref.log_rising(w1 + w2, n)

    k = [3000, 11000, 11416, 11500, 30000]
    close(law.logpmf(at(k))[:5], list(map(cauchy, k)), 1e-11)


def test_values_that_other_libraries_get_wrong():
    records = HarmonicTrials(1.0, 0.0)
    exact = Fraction(sum(ref.stirling_row(100, 0, 0)[41:]), math.factorial(100))
    close(np.exp(records.count(100).logsf(at(40))[0]), float(exact), 1e-12)
    close(float(exact), 1.153761e-33, 1e-6)
    close(records.count(200).logpmf(at(200))[0], -math.lgamma(201), 1e-14)
    assert records.count(100).ppf(0.5) == 5


@pytest.mark.slow
def test_gradient_on_the_ewens_edge():
    def exact(w1, w2):
        row = [mp.mpf(1)]
        for m in range(5):
            row = [
                (a * (w2 + m) + b * w1) / (w1 + w2 + m)
                for a, b in zip([*row, 0], [0, *row], strict=True)
            ]
        return mp.log(row[2])

    expected = [mp.diff(exact, (1, 0), order) for order in [(1, 0), (0, 1)]]
    for logpmf in [
        lambda w: HarmonicTrials(*w).count(5).logpmf(2),
        lambda w: HarmonicTrials(*w).count_table(5, log=True)[5, 2],
        lambda w: hb.SpeciesSampling(*w, 0.0).count(5).logpmf(2),
    ]:
        close(jax.jit(jax.grad(logpmf))(np.array([1.0, 0.0])), expected, 1e-11)


def test_stirling_numbers():
    k = np.arange(61)
    for alpha, r in [
        (0, 0),
        (0, Fraction(5, 4)),
        (Fraction(1, 3), Fraction(5, 4)),
        (1, 0),
        (-2, 1),
    ]:
        expected = [
            mp.log(mp.mpf(x.numerator) / x.denominator) for x in ref.stirling_row(60, alpha, r)
        ]
        close(
            special.log_generalized_stirling(60, k, float(alpha), float(r)), expected, 1e-13, 1e-14
        )
    close(np.exp(special.log_stirling1(4, np.arange(-1, 6))), [0, 0, 6, 11, 6, 1, 0], 1e-14)


def test_special_cases_in_stirling_numbers():
    n = 31
    k = np.arange(32)
    first, second = (np.array(ref.stirling_row(m, 0, 0), float) for m in (n, n + 1))
    pmf = lambda w1, w2: np.exp(HarmonicTrials(w1, w2).count(n).logpmf(at(k)))
    close(pmf(1, 0), first / float(math.factorial(n)))
    close(pmf(W1, 0), first * W1**k / float(mp.rf(W1, n)))
    close(pmf(W1, 1), second[1:] * W1 ** (k + 1) / float(mp.rf(W1, n + 1)))
    close(
        HarmonicTrials(0.3, 0.7).count(n).factorial_moment(3),
        6 * second[4] * 0.3**3 / math.factorial(n),
    )


def test_pgf_at_complex_points():
    z = np.array([1, 0, -0.4, -7.3, 2, 1j, 0.3 - 2j, -30 + 0.1j, -(W2 + 2) / W1])
    for w2, n in [(W2, 12), (0, 3), (W2, 10**12), (W2, 0)]:
        expected = [
            complex(mp.rf(W1 * mp.mpc(x) + w2, n) / mp.rf(mp.mpf(W1) + w2, n)) for x in z[:-1]
        ]
        values = HarmonicTrials(W1, w2).count(n).pgf(z)
        np.testing.assert_allclose(values[:-1], expected, 1e-12, 1e-300)
    assert abs(HarmonicTrials(W1, W2).count(12).pgf(z)[-1]) < 1e-15


@pytest.mark.slow
def test_poisson_and_normal_approximations():
    w1 = np.array([W1, 40, 0.01, 1])
    w2 = np.array([W2, 0, 5, 0])
    n = np.array([50, 300, 20, 1])
    law = HarmonicTrials(w1, w2).count(n)
    distances = []
    bounds = []
    for case in zip(w1, w2, n, strict=True):
        p = ref.hazards(*case)
        pmf = ref.count_rows(*case, width=400)[-1]
        distances.append(np.abs(pmf - stats.poisson.pmf(np.arange(400), p.sum())).sum() / 2)
        bounds.append([min(1, 1 / p.sum()) * (p @ p) / 32, -np.expm1(-p.sum()) / p.sum() * (p @ p)])
    close(law.total_variation(), distances, 1e-10, 1e-14)
    close(law.total_variation_bounds(), np.transpose(bounds))
    law = HarmonicTrials(W1, W2).count(50)
    p = ref.hazards(W1, W2, 50)
    close(law.poisson_approximation().rate, p.sum())
    close(law.normal_approximation().scale ** 2, p @ (1 - p))
    close(law.standardized(9), (9 - p.sum()) / np.sqrt(p @ (1 - p)))


def test_poisson_far_in_both_tails():
    k = np.array([0, 10, 9000, 10_000, 10_300, 40_000])
    law = hb.laws.Poisson(1e4)
    upper = [mp.gammainc(int(j) + 1, 0, 1e4, regularized=True) for j in k[2:]]
    close(law.logsf(at(k))[2:6], list(map(mp.log, upper)), 1e-11)
    close(
        law.logpmf(at(k))[:6],
        [j * mp.log(1e4) - 1e4 - mp.loggamma(j + 1) for j in k.tolist()],
        1e-13,
    )


@pytest.mark.parametrize(
    ("w1", "w2", "power", "n", "width"),
    [
        (W1, W2, 0.5, 10**5, 1800),
        (W1, 0, 1.3, 10**5, 60),
        (0.5, 3, 0.1, 2000, None),
        (50, 1e4, 3, 2000, None),
    ],
)
@pytest.mark.slow
def test_power_counts_in_both_tails(w1, w2, power, n, width):
    row = ref.log_count_row(w1, w2, n, power=power, width=width)
    law = PowerTrials(w1, w2, power).after(0).count(n)
    k = at(np.append([0, 1, 2, row.argmax()], np.linspace(0, len(row) - 1, 28).round()))
    close(law.logpmf(k), row[k.astype(int)], 1e-11)
    if width is None:
        close(law.logsf(k), ref.log_tails(row)[1][k.astype(int)], 1e-11, 1e-300)
    p = ref.hazards(w1, w2, n, power)
    close([law.mean(), law.var()], [p.sum(), p @ (1 - p)], 1e-12)


@pytest.mark.slow
def test_power_counts_of_infinitely_many_trials():
    model = PowerTrials(W1, W2, 2.0).after(0)
    law = model.count(np.inf)
    close([law.mean(), law.var()], [2.261821, 1.419308], 1e-6)

    # At power 2 the product over all trials is a hyperbolic sine.
    def pgf(z):
        top = mp.sqrt(W1 * z + W2)
        bottom = mp.sqrt(mp.mpf(W1) + W2)
        return top * mp.sinh(mp.pi * top) / (bottom * mp.sinh(mp.pi * bottom))

    masses = mp.taylor(pgf, 0, 12)
    close(np.exp(law.logpmf(at(range(13))))[:13], masses, 1e-11)
    close(float(masses[0]), 0.051716, 1e-5)
    first = model.first_success()
    close([first.sf(np.inf), first.mean()], [masses[0], np.inf], 1e-12)
    times = model.sample_success_times(jax.random.key(0), 3, (20_000,))
    assert ref.chi_square_pvalue(np.isfinite(times).sum(axis=1), np.array(masses[:3], float)) > 1e-4
    close(model.asymptotic_var(10), law.var())


@pytest.mark.slow
def test_power_means_at_any_size():
    n = np.array([1e15, 1e15, 1e100, np.inf])
    model = PowerTrials(W1, W2, np.array([1.0, 0.5, 0.5, 1.01]))
    w = mp.mpf(W1) + W2
    head = mp.fsum(W1 / (w + mp.sqrt(m)) for m in range(100))
    root = lambda n: (
        head
        + mp.sumem(
            lambda m: W1 / (w + mp.sqrt(m)),
            [100, n - 1],
            integral=2 * W1 * (mp.sqrt(n - 1) - 10 - w * mp.log((w + mp.sqrt(n - 1)) / (w + 10))),
        )
    )
    slow = mp.fsum(W1 / (w + m ** mp.mpf(1.01)) for m in range(100))
    slow += W1 * mp.fsum((-w) ** j * mp.zeta(mp.mpf(1.01) * (j + 1), 100) for j in range(15))
    harmonic = W1 * (mp.psi(0, w + 10**15) - mp.psi(0, w))
    close(model.count(n).mean(), [harmonic, root(mp.mpf(1e15)), root(mp.mpf(1e100)), slow], 1e-12)
    close(
        model.asymptotic_mean(1e100),
        [W1 * np.log(1e100), 2 * W1 * 1e50, 2 * W1 * 1e50, slow],
        1e-12,
    )


@pytest.mark.slow
def test_geometric_window_of_a_million_trials():
    p = 1e-6
    window = HarmonicTrials(W1, W2).window(p=p)
    pgf = lambda z: (
        p / (1 - mp.mpf(p)) * (mp.hyp2f1(1, W2 + W1 * z, mp.mpf(W1) + W2, 1 - mp.mpf(p)) - 1)
    )
    with mp.workdps(30):
        masses = mp.taylor(pgf, 0, 3)
    close(np.exp(window.count.logpmf(at(range(4))))[:4], masses, 1e-10)
    close(np.exp(window.first_success.logsf(at(np.inf)))[0], masses[0], 1e-11)
    short = HarmonicTrials(W1, W2).window(p=0.3).first_success
    close(np.exp(short.logsf(at([3, np.inf])))[:2], [0.189457, 0.168703], 1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: HarmonicTrials(1, 1).count(2.5), ValueError, "n is 2.5"),
        (lambda: HarmonicTrials(1, 1).count(np.inf), ValueError, "n is inf"),
        (lambda: PowerTrials(1, 1, 1).count(np.inf), ValueError, "successes never end"),
        (lambda: PowerTrials(1, 1, 2).count(5).pgf(-3.0), ValueError, "at most 1"),
        (lambda: HarmonicTrials(1, 1).count_table(10**6), ValueError, "above the limit"),
        (
            lambda: HarmonicTrials(1, 1).sample(jax.random.key(0), 10**12),
            ValueError,
            "skips the failures",
        ),
        (
            lambda: HarmonicTrials(1e9, 1).count(1e12).sample(jax.random.key(0)),
            ValueError,
            "expected count",
        ),
        (lambda: HarmonicTrials(1, 1).window(), TypeError, "either p"),
        (lambda: HarmonicTrials(1, 1).window(pmf=[0.5, 0.4]), ValueError, "sum of pmf is 0.9"),
        (lambda: special.log_stirling1(10**6, 2), ValueError, "above the limit of 262,144"),
    ],
)
def test_refusals_give_the_reason(call, error, message):
    with pytest.raises(error, match=message):
        call()
