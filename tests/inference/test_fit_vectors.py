"""Fits of vector parameters. A piecewise hazard has its estimates and errors in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from custom_models import Steps
from reference import close
from scipy import stats
from scipy.optimize import brentq

import hbjax as hb

pytestmark = pytest.mark.slow

CURVE = np.array([1000, 700, 510, 350, 240, 190, 155, 120, 99, 88, 80, 73, 65])
DATA = hb.WaitingTimes.from_survivors(CURVE)
EVENTS, AT_RISK = (x.reshape(3, 4).sum(axis=1) for x in (-np.diff(CURVE), CURVE[:-1]))
RATES = EVENTS / AT_RISK


def test_results_have_vectors_and_reports_name_their_entries(tmp_path):
    fit = hb.fit(Steps, DATA, starts=[{"rates": [0.5, 0.5, 0.5]}, Steps([0.1, 0.2, 0.3])])
    close(Steps(**fit.params).rates, RATES, 1e-8)
    close(fit.stderr["rates"], np.sqrt(RATES * (1 - RATES) / AT_RISK), 1e-6)
    loglik = lambda p: stats.binom.logpmf(EVENTS[2], AT_RISK[2], p)
    fall = lambda p: 2 * (loglik(RATES[2]) - loglik(p)) - stats.chi2.ppf(0.95, 1)
    close(fit.confint()["rates"][1][2], brentq(fall, RATES[2], 0.9), 1e-6)
    bootstrap = fit.bootstrap(jax.random.key(0), 64)
    assert bootstrap.confint()["rates"][0].shape == fit.confint(method="wald")["rates"][0].shape
    for report in (fit.summary(), repr(fit), bootstrap.summary(), fit.to_frame().columns):
        assert "rates[2]" in report
    hb.save(fit, tmp_path / "fit.hbjax")
    close(hb.load(tmp_path / "fit.hbjax").params["rates"], RATES, 1e-8)


def test_a_vector_or_an_entry_is_held():
    one = hb.fit(Steps, DATA, fixed={"rates[1]": [0.2, 0.4]})
    close(one.params["rates"], [[RATES[0], x, RATES[2]] for x in (0.2, 0.4)], 1e-8)
    whole = hb.fit(Steps, DATA, fixed={"rates": [0.3, 0.2, 0.1]})
    close(
        whole.loglik,
        EVENTS @ np.log([0.3, 0.2, 0.1]) + (AT_RISK - EVENTS) @ np.log([0.7, 0.8, 0.9]),
    )
    assert (one.n_params, whole.n_params) == (2, 0)
    with pytest.raises(ValueError, match=r"rates\[0\] is given twice"):
        hb.fit(Steps, DATA, fixed={"rates": [0.3, 0.2, 0.1], "rates[0]": 0.3})


def test_the_posterior_under_a_flat_prior_is_beta():
    found = hb.posterior(Steps, DATA, prior=lambda model: 0.0, fixed={"rates[0]": 0.3})
    laws = stats.beta(EVENTS[1:] + 1, (AT_RISK - EVENTS)[1:] + 1)
    close(found.params["rates"], [0.3, *laws.median()], 1e-3)
    close(found.confint()["rates"][1][1:], laws.ppf(0.975), 1e-3)
    assert "rates[1]" in found.summary()


@pytest.mark.parametrize("double", [True, False])
def test_a_rate_for_each_of_twelve_periods(double):
    class Free(hb.CustomTrials):
        rates: hb.Unit[12]

        def probability(self, m):
            return self.rates[jnp.minimum(m - 1, 11).astype(int)]

    curves = np.stack([CURVE, np.append(CURVE[:-1], CURVE[-2])])
    rates = -np.diff(curves) / curves[:, :-1]
    with jax.enable_x64(double):
        fit = hb.fit(Free, hb.WaitingTimes.from_survivors(curves))
        assert fit.status.tolist() == [hb.Status.INTERIOR, hb.Status.BOUNDARY]
        close(fit.params["rates"], rates, 1e-7 if double else 1e-3)
        variances = rates[0] * (1 - rates[0]) / CURVE[:-1]
        close(fit.cov[0], np.diag(variances), 1e-6 if double else 1e-3, 1e-12)


def test_a_mixture_of_three():
    class Mixture(hb.CustomTrials):
        odds: hb.Positive[2]  # of each later class, against the first
        rates: hb.Unit[3]

        def log_survival(self, k):
            logits = jnp.log(jnp.append(1.0, self.odds))
            return jax.nn.logsumexp(jax.nn.log_softmax(logits) + k * jnp.log1p(-self.rates))

    rates = np.array([0.02, 0.15, 0.6])
    curve = 1e5 * np.array([0.5, 0.3, 0.2]) @ (1 - rates[:, None]) ** np.arange(49)
    fit = hb.fit(Mixture, hb.WaitingTimes.from_survivors(curve))
    close(np.sort(fit.params["rates"]), rates, 1e-6)
    close(fit.cov, np.linalg.inv(hb.observed_information(fit.model, fit.data)), 1e-5)
    estimate, lower, upper = hb.forecast(fit, 60)
    assert lower < estimate < upper < 1.1 * estimate


def test_covariates_act_on_every_entry_of_a_first_vector():
    """The weights are exact, and the odds of leaving are twice as high where x is 1."""
    rates = np.array([0.3, 0.2, 0.1])
    models = Steps([rates, 2 * rates / (1 + rates)])
    survivors = np.asarray(models[:, None].first_success().sf(np.arange(13)))
    weights = -1000 * np.diff(survivors, append=0).ravel()
    times = np.tile(np.minimum(np.arange(1, 14), 12), 2)
    covariates = np.column_stack([np.ones(26), np.repeat([0.0, 1.0], 13)])
    censored = np.arange(26) % 13 == 12
    found = hb.regress(times, covariates, censored=censored, weights=weights, model=Steps)
    close(found.coef[1], np.log(2), 1e-6)
    close(found.model(covariates[[0, 13]]).rates, models.rates, 1e-6)
    assert "rates[2]_vs_rates[0]" in found.summary()
