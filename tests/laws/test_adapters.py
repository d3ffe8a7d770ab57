"""Laws inside SciPy and NumPyro."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density
from reference import close
from scipy import stats

import hbjax as hb
from hbjax.numpyro import as_numpyro


@pytest.mark.slow
def test_frozen_scipy_distribution():
    w1 = np.array([4.5, 6.0])
    ours = hb.FirstSuccess(w1, 1.5).to_scipy()
    theirs = stats.betanbinom(1, w1, 1.5, loc=1)
    k = np.array([[0], [1], [2.5], [7]])
    close([ours.pmf(k), ours.cdf(k)], [theirs.pmf(k), theirs.cdf(k)])
    close(
        [ours.ppf(0.99), ours.mean(), ours.var(), ours.moment(3)],
        [theirs.ppf(0.99), *theirs.stats(), theirs.moment(3)],
    )
    assert (ours.rvs((5, 2), random_state=1) == ours.rvs((5, 2), random_state=1)).all()
    assert hb.YuleSimon(0.05).to_scipy().rvs(1000, np.random.default_rng(0)).min() == 1
    normal = hb.laws.Normal(1.0, 2.0).to_scipy()
    close(
        [normal.pdf(0.5), *normal.interval(0.9)],
        [stats.norm.pdf(0.5, 1, 2), *stats.norm.interval(0.9, 1, 2)],
    )


def test_numpyro_distribution():
    times = np.array([1, 3, 2, 9])

    def model():
        w1 = numpyro.sample("w1", numpyro.distributions.Exponential(1.0))
        with numpyro.plate("subjects", 4):
            numpyro.sample("time", as_numpyro(hb.FirstSuccess(w1, 1.5)), obs=times)

    density = jax.jit(lambda w1: log_density(model, (), {}, {"w1": w1})[0])
    close(density(2.0), stats.betanbinom.logpmf(times - 1, 1, 2.0, 1.5).sum() - 2)
    batch = as_numpyro(hb.FirstSuccess(np.array([3.0, 4.0]), 1.5))
    assert batch.expand((5, 2)).sample(jax.random.key(0), (3,)).shape == (3, 5, 2)
    assert batch.support.is_discrete
    assert batch.support(np.array([0, 1])).tolist() == [False, True]
    close(jax.jit(lambda d: d.mean)(batch), [1.75, 1.5])
    assert (
        as_numpyro(hb.laws.SquaredNorm(1.0, 1.0)).support
        is numpyro.distributions.constraints.positive
    )
    with pytest.raises(TypeError, match="must be a law"):
        as_numpyro(hb.HarmonicTrials(1.0, 1.0))


def test_a_numpyro_mixture():
    classes = numpyro.distributions.Categorical(np.array([0.3, 0.7]))
    mixture = numpyro.distributions.MixtureSameFamily(
        classes, as_numpyro(hb.FirstSuccess(np.array([1.0, 4.0]), 1.5))
    )
    with jax.numpy_rank_promotion("allow"):  # which NumPyro's mixtures use
        close(np.exp(mixture.log_prob(3)), stats.betanbinom.pmf(2, 1, [1, 4], 1.5) @ [0.3, 0.7])
