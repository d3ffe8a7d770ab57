"""Intervals, forecasts, the bootstrap, and derivatives through a fit."""

import jax
import numpy as np
import pytest
import reference as ref
from reference import chi_square_pvalue, close
from scipy import optimize, stats

import hbjax as hb
from hbjax import (
    Abundances,
    HarmonicTrials,
    Sequences,
    SpeciesSampling,
    Status,
    WaitingTimes,
    Walks,
)
from hbjax.data import data_with, form_of
from hbjax.designs import redraw_of

KEY = jax.random.key(0)
EVENTS = np.array([[290, 160, 100], [29, 16, 10], [500, 250, 125], [0, 0, 0]])
CENSORED = np.array([380, 38, 125, 0])


@pytest.fixture(scope="module")
def fit():
    return hb.fit(HarmonicTrials, WaitingTimes.from_counts(EVENTS, CENSORED))


def deviance(fit, row, weights):
    """Of the best model along a curve of weights."""
    failures = EVENTS[row].sum() + CENSORED[row] - EVENTS[row].cumsum()
    loss = lambda t: -ref.table_loglik(*weights(np.exp(t)), EVENTS[row], failures)
    return 2 * (
        fit.loglik[row]
        + optimize.minimize_scalar(loss, bounds=(-5, 8), options={"xatol": 1e-9}).fun
    )


@pytest.mark.slow
def test_profile_limits_invert_the_likelihood_ratio_test(fit):
    limits = jax.tree.map(np.asarray, fit.confint(0.9))
    for side, row in [(0, 0), (1, 0), (0, 1), (0, 2)]:
        w1 = limits["w1"][side][row]
        w2 = limits["w2"][side][row]
        close(deviance(fit, row, lambda x, w1=w1: (w1, x)), stats.chi2.ppf(0.9, 1), 1e-6)
        close(deviance(fit, row, lambda x, w2=w2: (x, w2)), stats.chi2.ppf(0.9, 1), 1e-6)
    close(limits["w1"][1][1:], [np.inf, np.inf, np.nan])
    same = fit.predict(lambda model: model.w1, 0.9)
    close([same.lower, same.upper], limits["w1"], 3e-3)


def test_wald_limits(fit):
    lower, upper = fit.confint(method="wald")["w2"]
    factor = np.exp(1.959963984540054 * fit.stderr["w2"] / fit.params["w2"])
    close([lower, upper], [fit.params["w2"] / factor, fit.params["w2"] * factor])
    with pytest.raises(ValueError, match="level is 95"):
        fit.confint(95)
    with pytest.raises(ValueError, match="method is 'exact'"):
        fit.confint(method="exact")


def test_predicted_probabilities_stay_probabilities(fit):
    estimate, lower, upper = fit.predict(
        lambda model: model.first_success().sf(np.array([[2], [500]]))
    )
    assert ((lower > 0) & (lower < estimate) & (estimate < upper) & (upper < 1))[:, :3].all()
    assert np.isnan(lower[:, 3]).all()


@pytest.mark.slow
def test_bootstrap_counts_its_degenerate_replicates(fit):
    limits = fit.confint(method="bootstrap", key=KEY, replicates=500)
    counts = limits.bootstrap.counts
    lower, upper = limits["w1"]
    assert sum(counts.values()) == 2000
    assert f"{counts[Status.CONSTANT_RATE]} CONSTANT_RATE" in repr(limits)
    close([lower[0], upper[0]], np.array(fit.confint(method="wald")["w1"])[:, 0], 0.35)
    assert upper[1] == np.inf
    with pytest.raises(TypeError, match="random key"):
        fit.confint(method="bootstrap")


def resample(model, data, count=4000):
    form = form_of(data)
    plan = redraw_of(model, form)
    draw = jax.jit(jax.vmap(lambda key: plan.draw(plan.size, key, model, form)))
    return data_with(type(data), draw(jax.random.split(KEY, count)))


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (HarmonicTrials(1.5, 2.0), WaitingTimes.from_counts([9, 4, 2], [3, 0, 6])),
        (
            HarmonicTrials(1.5, 2.0),
            WaitingTimes.from_times(
                [1, 2, 5, 9, 9], censored=[0, 1, 0, 1, 1], entry=[0, 0, 3, 3, 0], weights=4
            ),
        ),
        (hb.PowerTrials(1.5, 2.0, 0.7), Sequences.from_outcomes([1, 0, np.nan, 0, 1, 0, 0, 0])),
        (hb.DisasterWalk(1.5, 2.0, 0.7), Walks.from_paths([[2, 3, 0, 1, 0, 0], [0, 1, 2]]).pool()),
        (SpeciesSampling(1.5, 2.0, 0.3), Abundances.from_counts([[4, 1], [9, 3]], missed=2).pool()),
    ],
)
@pytest.mark.slow
def test_new_data_have_the_design_of_the_old(model, data):
    fresh = resample(model, data)
    assert (fresh.size == data.size).all()
    observed = np.asarray(hb.observed_information(model, fresh))
    error = observed.std(axis=0) / np.sqrt(len(observed))
    assert (
        np.abs(observed.mean(axis=0) - hb.fisher_information(model, data)) <= 4 * error + 1e-12
    ).all()


def test_uncensored_times_are_redrawn_without_end():
    fresh = form_of(resample(HarmonicTrials(0.5, 2.0), WaitingTimes.from_times([1, 2, 3])))
    times = np.asarray(fresh.times)[np.asarray(fresh.events) > 0]
    assert len(times) == 3 * len(fresh.size)
    assert chi_square_pvalue(times, ref.first_success_pmf(ref.hazards(0.5, 2.0, 300))) > 1e-4


@pytest.mark.slow
def test_forecast_from_nine_singletons_and_a_doubleton():
    fit = hb.fit(SpeciesSampling, Abundances.from_counts([1] * 9 + [2]))
    more = 11 * 999
    new = lambda model: model.after(11, 10).count(more)
    mean = fit.predict(lambda model: new(model).mean())
    assert 0 < mean.lower < mean.estimate < mean.upper < more
    future = fit.prediction_interval(new, draws=400)
    assert 0 <= future.lower < new(fit.model).mean() < future.upper <= more


@pytest.mark.slow
def test_prediction_interval_widens_the_plug_in_one():
    fit = hb.fit(HarmonicTrials, hb.datasets.record_warm_years(), fixed={"w2": 0})
    far = lambda model: model.after(358).count(10**9)
    interval = fit.prediction_interval(far)
    rate = fit.predict(lambda model: far(model).mean())
    lower, upper = stats.poisson.interval(0.95, float(interval.estimate))
    assert interval.lower < min(lower, rate.lower)
    assert interval.upper > max(upper, rate.upper)


@pytest.mark.slow
def test_gradients_pass_through_a_fit():
    def figures(events, w2=None):
        result = hb.fit(
            HarmonicTrials, WaitingTimes.from_counts(events, 380.0), fixed=w2 and {"w2": w2[0]}
        )
        return jax.numpy.stack([result.params["w1"], result.stderr["w1"], result.loglik])

    events = np.array([290.0, 160, 100])
    step = 1e-2
    expected = [(figures(events + e) - figures(events - e)) / (2 * step) for e in step * np.eye(3)]
    close(jax.jacrev(figures)(events).T, expected, 1e-4)
    expected = (figures(events, [2 + 1e-4]) - figures(events, [2 - 1e-4])) / 2e-4
    close(jax.jacfwd(lambda w2: figures(events, [w2]))(2.0), expected, 1e-4)
