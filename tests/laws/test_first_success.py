import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import reference as ref
from reference import close
from scipy import stats

import hbjax as hb
from hbjax._numerics.random import exponential

rng = np.random.default_rng(1)
CORNERS = np.array(np.meshgrid([1e-6, 1, 1e12], [1e-6, 1, 1e12], [1, 2, 9, 1e15])).reshape(3, -1)
W1, W2 = np.concatenate(
    [CORNERS[:2], 10 ** rng.uniform(-6, 12, (2, 100)), 10 ** rng.uniform(-1, 2, (2, 64))], 1
)
K = np.append(CORNERS[2], np.floor(10 ** (15 * rng.uniform(size=164) ** 2)))
LAW = hb.FirstSuccess(W1, W2)


def test_values_over_the_whole_range():
    logsf = list(map(ref.logsf, W1, W2, K))
    close(LAW.logsf(K), logsf, 1e-13)
    close(LAW.logpmf(K), list(map(ref.logpmf, W1, W2, K)), 1e-13)
    close(LAW.cdf(K), [-mp.expm1(x) for x in logsf], 1e-12)


@pytest.mark.slow
def test_hessians_over_the_whole_range():
    def expected(w1, w2, k):
        w1, w2, k = map(mp.mpf, (w1, w2, k))
        c = mp.psi(1, w1 + w2) - mp.psi(1, w1 + w2 + k)
        b_sf, b_pmf = (mp.psi(1, w2) - mp.psi(1, w2 + n) for n in (k, k - 1))
        return [[[c, c], [c, c - b_sf]], [[c - 1 / w1**2, c], [c, c - b_pmf]]]

    def both(w, k):
        law = hb.FirstSuccess(*w)
        return jnp.stack([law.logsf(k), law.logpmf(k)])

    actual = jax.jit(jax.vmap(jax.hessian(both)))(np.stack([W1, W2], 1), K)
    close(actual, list(map(expected, W1, W2, K)), 1e-10)


def pgf_by_quadrature(w1, w2, z):
    """Euler's integral of 2F1(1, w2; w + 1; z), in -log(1 - t) and about the integrand's scales."""
    with mp.workdps(40):
        w1, w2, z = map(mp.mpf, (w1, w2, z))
        w = w1 + w2
        term = lambda u: mp.exp(-w * u - w2 * mp.log1p(z * mp.expm1(-u)))
        cuts = [0, *(mp.mpf(10) ** j for j in range(-14, 10)), mp.inf]
        return w1 * z * mp.quad(term, cuts)


@pytest.mark.slow
@pytest.mark.optimised
def test_pgf_over_the_whole_range():
    w1 = W1[::7]
    w2 = W2[::7]
    z = np.resize([0.999, -1, 0.4, 1 - 1e-12, 0.6, -0.3, 1 - 1e-6], w1.shape)
    close(hb.FirstSuccess(w1, w2).pgf(z), list(map(pgf_by_quadrature, w1, w2, z)), 1e-11)


def test_pgf_slope_at_one_is_the_mean():
    close(jax.grad(hb.FirstSuccess(2.5, 1.5).pgf)(1.0), 2.0)


@pytest.mark.slow
def test_values_that_other_libraries_get_wrong():
    curvature = jax.hessian(lambda x: -hb.FirstSuccess(jnp.exp(x), 1.0).logpmf(1))(0.0)
    close(curvature, 0.25, 1e-14)
    close(hb.FirstSuccess(1e15, 3e15).logpmf(5), ref.logpmf(1e15, 3e15, 5), 1e-14)
    close(hb.FirstSuccess(1e15, 3e15).logpmf(5), -2.537023, 1e-6)
    close(hb.FirstSuccess(5, 2).logsf(10001), -39.47495, 1e-6)
    close(hb.FirstSuccess(2, 1).sf(2.5), 1 / 6, 1e-14)
    assert hb.FirstSuccess(2, 1).isf(1e-20) == 14142135623
    assert hb.FirstSuccess(2, 1).logsf(0) == 0
    assert hb.FirstSuccess(2, 1).cdf(np.inf) == 1
    close(hb.FirstSuccess(0.5, 1).pgf(0.999), 0.999 / 3 * mp.hyp2f1(1, 1, 2.5, 0.999), 1e-12)


def test_float32_over_the_whole_range(float32):
    close(hb.FirstSuccess(0.5, 1).logsf(1e7), -8.179830, 1e-6)
    law = hb.FirstSuccess(W1, W2)
    close(law.logsf(K), list(map(ref.logsf, W1, W2, K)), 1e-5)
    close(law.logpmf(K), list(map(ref.logpmf, W1, W2, K)), 1e-5)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        law.logsf(1e60)


def test_quantiles_at_ties_and_ends():
    q = np.array([0, 0.5, 0.75, 0.9, 1, np.nan])
    close(hb.FirstSuccess(1, 1).ppf(q), [1, 1, 3, 9, np.inf, np.nan], 0)
    close(hb.FirstSuccess(1, 1).isf(1 - q), [1, 1, 3, 9, np.inf, np.nan], 0)


def test_sampler_inverts_the_survival_function_everywhere():
    cumulative_hazard = rng.exponential(size=(50, len(W1))) * 10 ** rng.uniform(
        -8, 1, (50, len(W1))
    )
    k = LAW._apply("_from_exponential", cumulative_hazard=cumulative_hazard)
    representable = k < 1e290
    assert (-LAW.logsf(k - 1) <= cumulative_hazard * (1 + 1e-14))[representable].all()
    assert (-LAW.logsf(np.minimum(k, 1e290)) >= cumulative_hazard * (1 - 1e-14))[
        representable
    ].all()
    assert (-LAW.logsf(np.full_like(k, 1e290)) <= cumulative_hazard)[~representable].all()


def test_draws_pass_every_integer_type():
    draws = hb.FirstSuccess(0.05, 1).sample(jax.random.key(0), (100_000,))
    share = float(mp.exp(ref.logsf(0.05, 1, 2**63)))
    assert draws.min() == 1
    assert stats.binomtest(int((draws > 2.0**63).sum()), draws.size, share).pvalue > 1e-4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_extreme_random_bits_give_ordinary_draws(dtype):
    words = np.array([0, 1, 2**32 - 2, 2**32 - 1], np.uint32)
    depth = exponential(jnp.meshgrid(words, words), dtype)
    assert ((depth > 0) & (depth < 50)).all()


@pytest.mark.slow
def test_sure_first_success():
    law = hb.FirstSuccess(0.5, 0)
    close(law.pmf(np.arange(3)), [0, 1, 0], 0)
    close(
        [law.mean(), law.var(), law.pgf(0.7), law.ppf(0.99), law.discounted_mean(0.1)],
        [1, 0, 0.7, 1, 1],
    )
    assert (law.sample(jax.random.key(0), (20,)) == 1).all()
    # P(K = 2) = w1 w2 / (w (w + 1)) leaves 0 with slope 1 / (w1 + 1).
    close(jax.grad(lambda w2: hb.FirstSuccess(0.5, w2).pmf(2))(0.0), 2 / 3, 1e-9)
    close(jax.grad(lambda w2: hb.FirstSuccess(0.5, w2).logpmf(1))(0.0), -2)


def test_discounted_mean():
    rates = [1e-9, 0.01, 0.1, 5]
    expected = [mp.hyp2f1(1, 3.8, mp.mpf(3.8) + 0.67, 1 / (1 + mp.mpf(r))) for r in rates]
    close(hb.FirstSuccess(0.67, 3.8).discounted_mean([*rates, 0]), [*expected, np.inf], 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hb.FirstSuccess([1, -2], 1), r"w1\[1\] is -2, but must be finite and > 0"),
        (lambda: hb.FirstSuccess(1, np.nan), "w2 is nan"),
        (lambda: hb.FirstSuccess([1, 2], [1, 2, 3]), r"w1 has shape \(2,\), w2 has shape \(3,\)"),
        (lambda: hb.FirstSuccess("1", 1), "holds text"),
        (lambda: hb.Sibuya(1.5), "a is 1.5"),
        (lambda: hb.YuleSimon(2).ppf(1.5), "q is 1.5"),
        (lambda: hb.YuleSimon(2).pgf(2), "z is 2"),
        (lambda: hb.YuleSimon(2).discounted_mean(-0.1), "rate is -0.1"),
        (lambda: hb.YuleSimon(2).factorial_moment(1.5), "order is 1.5"),
        (lambda: hb.HarmonicTrials(1, 1).probability(0), "m is 0"),
        (lambda: hb.HarmonicTrials.from_theta([0.7, 0.7]), "sum of theta is 1.4"),
    ],
)
def test_bad_values_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_harmonic_model():
    model = hb.HarmonicTrials(np.array([1.0, 2.0]), 3.0)
    close(model.probability(np.array([[1], [5]])), [[1 / 4, 2 / 5], [1 / 8, 2 / 9]])
    close(model.after(4).first_success().pmf(1), [1 / 8, 2 / 9])
    close(model.theta, [[1 / 5, 1 / 5], [1 / 6, 2 / 6]])
    close(jax.tree.leaves(hb.HarmonicTrials.from_theta(model.theta)), [[1, 2], [3, 3]])
    assert hb.HarmonicTrials.from_theta(hb.HarmonicTrials(2.3, 0).theta).w2 == 0
    assert repr(pickle.loads(pickle.dumps(model))) == "HarmonicTrials(w1=[1, 2], w2=3)"
    with pytest.raises(AttributeError, match="immutable"):
        model.w1 = 2.0
