"""What every discrete law must do, against the independent pmf of its row in `law_cases`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from law_cases import CASES
from reference import chi_square_pvalue, close

from hbjax._parametric import broadcast

POINTS = np.arange(32.0)
FALSE_ALARM = 1e-4  # for each sampler test
QUICK = ("first_success", "sibuya", "yule_simon", "poisson")


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES],
)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def law(case):
    return case.build(*case.parameters)


@pytest.fixture(scope="module")
def pmf(case):
    values = case.pmf(*case.parameters)
    return np.pad(values, (0, max(len(POINTS) - len(values), 0)))


def log_of(values):
    with np.errstate(divide="ignore"):
        return np.log(values)


def test_probabilities_and_both_tails(law, pmf):
    head = pmf[: len(POINTS)]
    close(law.logpmf(POINTS), log_of(head), 1e-10, 1e-13)
    close(law.cdf(POINTS), np.cumsum(head))
    missing = 1 - pmf.sum()
    upper = np.cumsum(pmf[::-1])[::-1][1 : len(POINTS) + 1]
    upper = np.pad(upper, (0, len(POINTS) - len(upper))) + (missing if missing > 1e-13 else 0)
    close(np.exp(law.logsf(POINTS)), upper, 1e-9, 1e-14 if missing > 1e-13 else 0)
    close(np.exp(law.logpmf(POINTS)).sum() + np.exp(law.logsf(POINTS))[-1], 1, 1e-12)


def test_points_off_the_support(law):
    odd = np.resize([-1, 2.5, -np.inf, np.inf, np.nan, 2], POINTS.shape)
    logpmf = law.logpmf(odd)
    cdf = law.cdf(odd)
    logsf = law.logsf(odd)
    assert (logpmf[:3] == -np.inf).all()
    assert cdf[0] == cdf[2] == 0 == logsf[0] == logsf[2]
    assert (cdf[1], logsf[1]) == (cdf[5], logsf[5])
    close(cdf[3] + np.exp(logsf[3]), 1, 1e-15)
    assert np.isnan([logpmf[4], cdf[4], logsf[4]]).all()


def test_quantile_round_trip(law, pmf):
    levels = law.cdf(POINTS)
    resolved = pmf[: len(POINTS)] > 1e-11
    close(law.ppf(np.where(resolved, levels, 0))[resolved], POINTS[resolved], 0)


def test_moments(case, law, pmf):
    k = np.arange(len(pmf), dtype=float)
    expected = case.moments or (k @ pmf, (k - k @ pmf) ** 2 @ pmf, k * (k - 1) * (k - 2) @ pmf)
    close([law.mean(), law.var(), law.factorial_moment(3)], expected, 1e-9)


def test_pgf(law, pmf):
    z = np.array([-0.9, 0, 0.3, 0.8, 0.99, 1])
    expected = np.polynomial.polynomial.polyval(z, pmf)
    expected[-1] = law.cdf(np.full(POINTS.shape, np.inf))[0]
    close(law.pgf(z), expected, 1e-10, 1e-15)


def test_sampler(law, pmf):
    draws = law.sample(jax.random.key(1), (20_000,))
    assert draws.dtype == np.float64
    assert (draws == np.floor(draws)).all()
    assert chi_square_pvalue(draws, pmf[:200]) > FALSE_ALARM


def test_broadcasting_under_jit(case):
    first, *rest = case.parameters
    batch = first * np.array([[1.0], [0.9], [-1.0]])
    values = jax.jit(lambda x: case.build(x, *rest).pmf(POINTS[:8]))(batch)
    close(values[:2], [np.pad(case.pmf(x, *rest), (0, 8))[:8] for x in batch[:2, 0]])
    assert np.isnan(values[2]).all()
    law = case.build(batch[:2], *rest)
    assert law.batch_shape == (2, 1)
    assert jax.eval_shape(lambda: law.sample(jax.random.key(0), (5,))).shape == (5, 2, 1)
    assert jax.eval_shape(
        jax.vmap(lambda member: member.isf(0.5)), broadcast(law, (2, 1))
    ).shape == (2, 1)


def test_gradient_and_hessian_under_vmap(case, pmf):
    k = int(np.flatnonzero(pmf)[2])
    x = np.array(case.parameters)
    step = 1e-4
    direction = x * np.linspace(1, -0.7, len(x))

    def expected(t):
        values = case.pmf(*(x + t * direction))
        return np.log(values[k]) + np.log1p(-values[: k + 1].sum())

    def actual(x):
        law = case.build(*x)
        return law.logpmf(k) + law.logsf(k)

    slopes = jax.jit(jax.vmap(lambda x: jax.jvp(jax.grad(actual), (x,), (direction,))))
    gradient, curvature = slopes(x[None])
    up = expected(step)
    here = expected(0)
    down = expected(-step)
    close(gradient[0] @ direction, (up - down) / (2 * step), 1e-6, 1e-7)
    close(curvature[0] @ direction, (up - 2 * here + down) / step**2, 1e-4, 1e-5)


def test_float32(case, pmf, float32):
    values = case.build(*case.parameters).logpmf(POINTS)
    assert values.dtype == jnp.float32
    close(values, log_of(pmf[: len(POINTS)]), 1e-4, 1e-5)
