"""Fits of a user's chain, against the species model and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from custom_models import ByHazard, Learning, Reinforced
from reference import close
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import hbjax as hb
from hbjax import Sequences, SpeciesSampling, hypothesis

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def simulated(chance, n, count):
    rng = np.random.default_rng(0)
    outcomes = np.zeros((count, n))
    for m in range(n):
        outcomes[:, m] = rng.random(count) < chance(m + 1, outcomes.sum(axis=1))
    return outcomes


def features(x):
    """The chain `Learning` is a logistic regression on these."""
    k = np.cumsum(x, axis=-1) - x
    return np.stack([np.ones_like(k), k, np.arange(x.shape[-1]) - k], axis=-1).reshape(-1, 3)


def logistic_fit(x):
    rows = features(x)
    y = x.ravel()
    loss = lambda b: -log_expit((2 * y - 1) * (rows @ b)).sum()
    slope = lambda b: rows.T @ (expit(rows @ b) - y)
    bend = lambda b: rows.T * (expit(rows @ b) * expit(-rows @ b)) @ rows
    found = minimize(loss, np.zeros(3), jac=slope, hess=bend, method="trust-exact", tol=1e-10)
    return found.x, np.linalg.inv(bend(found.x)), -found.fun


@pytest.fixture(scope="module")
def fits():
    outcomes = simulated(lambda m, k: (2 + 0.6 * k) / (4 + m), 60, 32)
    data = Sequences.from_outcomes([x[: 60 - i] for i, x in enumerate(outcomes)]).pool()
    return hb.fit(Reinforced, data), hb.fit(SpeciesSampling, data)


ANSWERS = {
    "estimates": lambda fit: [*fit.params.values(), *fit.stderr.values(), fit.loglik],
    "observed": lambda fit: hb.observed_information(fit.model, fit.data),
    "expected": lambda fit: hb.fisher_information(fit.model, fit.data),
    "profile": lambda fit: list(fit.confint().values()),
    "check": lambda fit: fit.check(),
    "forecast": lambda fit: hb.forecast(fit.model.after(60, 20), [5, 30]).estimate,
    "ratio": lambda fit: hypothesis.likelihood_ratio_test(fit, hb.fit(hb.HarmonicTrials, fit.data)),
    "distance": lambda fit: hypothesis.distance_test(
        fit, type(fit.model)(2, 3, 0.6), parameter="alpha"
    ),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_section_8_has_the_answers_of_the_species_model(fits, name):
    close(*map(ANSWERS[name], fits), 1e-6)


@pytest.mark.optimised
def test_its_posterior_too(fits):
    prior = lambda model: -model.w1 / 10
    ours, theirs = (
        hb.posterior(type(fit.model), fit.data, prior=prior, fixed={"w2": 3.0}) for fit in fits
    )
    close(
        [*ours.params.values(), ours.log_evidence],
        [*theirs.params.values(), theirs.log_evidence],
        1e-6,
    )


@pytest.mark.optimised
def test_simulated_tests_and_limits(fits):
    fit = fits[0]
    spread = np.std(fit.bootstrap(KEY, 200).params["alpha"])
    close(spread, fit.stderr["alpha"], 0.3)
    assert hypothesis.goodness_of_fit(fit, key=KEY, replicates=99).pvalue > 0.02


def test_a_chain_is_not_within_independent_trials(fits):
    narrow = hb.fit(Reinforced, fits[0].data, fixed={"w2": 3.0, "alpha": 0.6})
    with pytest.raises(ValueError, match="not nested"):
        hypothesis.likelihood_ratio_test(hb.fit(ByHazard, narrow.data), narrow)
    with pytest.raises(ValueError, match="not nested"):
        hypothesis.likelihood_ratio_test(hb.fit(Learning, narrow.data), narrow)


@pytest.mark.parametrize(("n", "pooled"), [(40, True), (600, False)])
def test_another_chain_agrees_with_scipy(n, pooled):
    outcomes = simulated(lambda m, k: expit(-0.5 - 0.03 * k + 0.01 * (m - 1 - k)), n, 12)
    outcomes = outcomes.reshape(3, 4, n) if pooled else outcomes[:3]
    data = Sequences.from_outcomes(outcomes)
    fit = hb.fit(Learning, data.pool() if pooled else data)
    for one, x in zip(fit, outcomes, strict=True):
        estimates, covariance, loglik = logistic_fit(x)
        close(list(one.params.values()), estimates, 1e-6)
        close(one.cov, covariance, 1e-6)
        close(one.loglik, loglik)
    statistic = 2 * (fit.loglik.sum() - logistic_fit(outcomes)[2])
    close(hypothesis.homogeneity_test(fit).statistic, statistic, 1e-6)


def test_float32_and_a_bad_neighbour_under_jit(float32):
    outcomes = simulated(lambda m, k: expit(-0.5 - 0.03 * k + 0.01 * (m - 1 - k)), 300, 2)
    outcomes[1, 7] = np.nan
    fit = jax.jit(lambda x: hb.fit(Learning, Sequences.from_outcomes(x)))(outcomes)
    assert fit.status.tolist() == [hb.Status.INTERIOR, hb.Status.BAD_DATA]
    close([value[0] for value in fit.params.values()], logistic_fit(outcomes[0])[0], 2e-3)


def test_a_sketch_that_is_blind_to_spikes_does_not_mislead():
    class Monthly(hb.CustomTrials):
        rate: hb.Unit
        spike: hb.Unit

        def probability(self, m, k):
            return jnp.where(m % 30 == 0, self.spike, jnp.where(k % 2 == 0, self.rate, 0.1))

    m = np.arange(1, 901)
    outcomes = simulated(lambda m, k: np.where(m % 30 == 0, 0.7, 0.3 - 0.2 * (k % 2)), 900, 3)
    fit = hb.fit(Monthly, Sequences.from_outcomes(outcomes))
    usual = (m % 30 != 0) & ((np.cumsum(outcomes, axis=1) - outcomes) % 2 == 0)
    close(fit.params["spike"], outcomes[:, 29::30].mean(axis=1), 1e-6)
    close(fit.params["rate"], np.mean(outcomes, axis=1, where=usual), 1e-6)


def test_the_expected_information_is_the_mean_over_all_sequences():
    x = np.array(list(itertools.product([0.0, 1.0], repeat=7)))
    rows = features(x).reshape(len(x), 7, 3)
    p = expit(rows @ [-1.0, 0.3, -0.05])
    chances = np.where(x == 1, p, 1 - p).prod(axis=1)
    expected = np.einsum("s,sm,smi,smj->ij", chances, p * (1 - p), rows, rows)
    information = lambda gain: hb.fisher_information(Learning(-1, gain, -0.05), hb.Design(trials=7))
    close(information(0.3), expected)
    slope = (information(0.3 + 1e-5) - information(0.3 - 1e-5)) / 2e-5
    close(jax.jit(jax.jacrev(information))(0.3), slope, 1e-6)


def test_data_that_a_chain_cannot_use():
    with pytest.raises(ValueError, match="Learning needs every trial of a sequence"):
        hb.fit(Learning, Sequences.from_outcomes([1, np.nan, 0]))
    with pytest.raises(TypeError, match=r"is a chain.*fitted to Sequences and not to Waiting"):
        hb.fit(Learning, hb.WaitingTimes.from_times([1, 2]))
    with pytest.raises(ValueError, match="a sequence may have 131,072"):
        hb.fit(Learning, Sequences.from_success_times([1, 5], 200_000))


def test_a_chain_whose_k_has_a_default_is_tested_on_waiting_times():
    class WithDefault(hb.CustomTrials):
        w1: hb.Positive
        w2: hb.Positive

        def probability(self, m, k=0):
            return self.w1 / (self.w1 + self.w2 + m - 1)

    data = hb.datasets.retention(years=7)["regular"]
    narrow = hb.fit(hb.HarmonicTrials, data, fixed={"w2": 1.0})
    ours, theirs = (hb.fit(kind, data) for kind in (WithDefault, hb.HarmonicTrials))
    test = hypothesis.likelihood_ratio_test
    close(test(ours, narrow), test(theirs, narrow), 1e-6)
