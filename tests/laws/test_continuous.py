"""The conformance suite of the laws with a density."""

import functools

import jax
import mpmath as mp
import numpy as np
import pytest
from reference import close
from scipy import integrate, special, stats

from hbjax import SpeciesSampling, laws


@functools.cache
def mittag_leffler_pdf(w1, w2, alpha, x):
    with mp.workdps(120):
        w1, w2, alpha, x = map(mp.mpf, (w1, w2, alpha, x))
        total = 0
        factor = mp.mpf(1)
        for k in range(3000):
            term = factor * mp.rgamma(w2 - alpha * k)
            total = total + term
            factor = -factor * x / (k + 1)
            if k > 10 and 0 < abs(term) < 1e-25 * abs(total):
                return float(
                    mp.gamma(w1 + w2) * mp.rgamma(w1 / alpha) * x ** (w1 / alpha - 1) * total
                )
    raise ArithmeticError


def squared_norm_pdf(a, b, x):
    return (
        np.exp(-(a + b) * x / (4 * a * b))
        * special.i0((a - b) * x / (4 * a * b))
        / (2 * np.sqrt(a * b))
    )


# A law, its parameters, an independent density, four points, and the lower end of its support.
CASES = {
    "mittag_leffler": (
        laws.MittagLeffler,
        (7 / 3, 5 / 4, 1 / 3),
        mittag_leffler_pdf,
        (0.1, 2, 5, 14),
        0,
    ),
    "pitman_yor_limit": (
        laws.MittagLeffler,
        (-0.25, 0.0, 0.6),
        mittag_leffler_pdf,
        (0.01, 0.4, 1, 3),
        0,
    ),
    "beta_limit": (
        laws.MittagLeffler,
        (2.5, 0.75, 1.0),
        lambda a, b, _, x: stats.beta.pdf(x, a, b),
        (0.01, 0.5, 0.8, 0.99),
        0,
    ),
    "squared_norm": (laws.SquaredNorm, (3.0, 0.4), squared_norm_pdf, (0.01, 1, 5, 40), 0),
    "normal": (
        laws.Normal,
        (1.0, 2.0),
        lambda m, s, x: stats.norm.pdf(x, m, s),
        (-9, 0, 2, 8),
        -np.inf,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_density_tails_quantiles_and_draws(name):
    build, parameters, pdf, points, low = CASES[name]
    law = build(*parameters)
    x = np.array(points, float)
    density = functools.partial(pdf, *parameters)
    close(np.exp(law.logpdf(x)), list(map(density, points)), 1e-11)
    pieces = [
        integrate.quad(density, a, b, epsabs=0, epsrel=1e-11)[0]
        for a, b in zip([low, *points], points, strict=False)
    ]
    cdf = law.cdf(x)
    close(cdf, np.cumsum(pieces), 1e-10)
    close(law.ppf(cdf), x, 1e-7, 1e-12)
    close(law.cdf(np.array([low, -np.inf, np.inf, np.nan])), [0, 0, 1, np.nan], 0)
    draws = np.asarray(law.sample(jax.random.key(0), (20_000,)))
    edges = law.ppf(np.array([0.05, 0.3, 0.6, 0.9]))
    counts = np.bincount(np.searchsorted(edges, draws))
    assert stats.chisquare(counts, 20_000 * np.array([0.05, 0.25, 0.3, 0.3, 0.1])).pvalue > 1e-4
    assert abs(draws.mean() - law.mean()) < 4 * np.sqrt(law.var() / 20_000)
    close(law.moment(np.array([0.0, 1, 2])), [1, law.mean(), law.var() + law.mean() ** 2], 1e-12)


@pytest.mark.parametrize("name", ["mittag_leffler", "squared_norm", "normal"])
@pytest.mark.slow
def test_gradients_under_jit_and_vmap_and_in_float32(name, float32):
    build, parameters, pdf, points, _ = CASES[name]
    theta = np.array(parameters)
    x = points[2]
    step = 1e-6
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda t: build(*t).logpdf(x))))(
        theta[None]
    )
    assert value.dtype == np.float32
    close(value[0], np.log(pdf(*theta, x)), 1e-4)
    expected = [
        np.log(pdf(*(theta + e), x) / pdf(*(theta - e), x)) / (2 * step)
        for e in step * np.eye(len(theta))
    ]
    close(gradient[0], expected, 1e-3, 1e-4)


@pytest.mark.slow
def test_mittag_leffler_moments_and_far_tail():
    law = SpeciesSampling(7 / 3, 5 / 4, 1 / 3).limit()
    close(law.moment(np.array([0.5, 3, -8])), [2.14328039, 140.651163, np.inf], 1e-8)
    # At alpha = 1/2 and w1 = w2 = 0 the density is that of |N(0, 2)|.
    x = np.array([1e-8, 1, 10, 60])
    half = laws.MittagLeffler(0.0, 0.0, 0.5)
    close(half.logpdf(x), stats.halfnorm.logpdf(x, scale=2**0.5), 1e-10)
    close(half.logsf(x), [mp.log(mp.erfc(v / 2)) for v in x], 1e-10)
    with pytest.raises(ValueError, match="alpha is 0"):
        SpeciesSampling(1.0, 0.0, 0.0).limit()


def test_squared_norm_of_one_and_of_two_equal_terms():
    x = np.array([1e-6, 1, 10, 2000])
    close(laws.SquaredNorm(2.0, 2.0).logsf(x), -x / 4, 1e-12)
    close(laws.SquaredNorm(2.0, 0.0).logsf(x), [mp.log(mp.erfc(mp.sqrt(v) / 2)) for v in x], 1e-10)
    close(laws.SquaredNorm(2.0, 0.0).logpdf(x), stats.chi2.logpdf(x, 1, scale=2), 1e-12)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 2e-5)])
def test_the_quick_tail_of_a_squared_norm_is_its_tail(dtype, rtol):
    second = np.array([[0], [1e-12], [1e-4], [0.1], [1.9], [2]])
    x = np.array([0, 1e-20, 1e-6, 0.1, 3, 30, 200, np.inf])
    law = laws.SquaredNorm(dtype(2), second.astype(dtype))
    quick = laws.quick_sf(law, x.astype(dtype))
    close(quick, laws.SquaredNorm(2.0, second).sf(x), rtol)
