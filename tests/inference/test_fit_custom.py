"""Fits of a model of one's own, and of the Weibull clock."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from custom_models import ByHazard, BySurvival, Cured, Linear, Logistic, Spiked
from reference import close
from scipy import optimize, special, stats

import hbjax as hb
from hbjax import HarmonicTrials, Status, WaitingTimes, WeibullTrials
from hbjax.hypothesis import compare, goodness_of_fit, homogeneity_test, likelihood_ratio_test

KEY = jax.random.key(0)
HIGH_END = [1000, 869, 743, 653, 593, 551, 517, 491]
TABLE = WaitingTimes.from_survivors(HIGH_END)
slow = pytest.mark.slow


def late_times():
    rng = np.random.default_rng(0)
    times = rng.geometric(rng.beta(1.2, 4, 600))
    entry = rng.integers(0, 4, 600)
    times, entry, ends = times[times > entry], entry[times > entry], rng.integers(5, 40, 600)
    ends = ends[: len(times)]
    return WaitingTimes.from_times(np.minimum(times, ends), censored=times > ends, entry=entry)


def sequences():
    chances = 2 / (5 + np.arange(200))
    return hb.Sequences.from_outcomes(np.random.default_rng(0).random((30, 200)) < chances).pool()


def table_of(hazards, subjects, seed=0):
    rng = np.random.default_rng(seed)
    active = [subjects]
    for hazard in hazards:
        active.append(rng.binomial(active[-1], 1 - hazard))
    return np.array(active, float)


def same_figures(actual, expected, tolerance=1e-6):
    jax.tree.map(lambda a, b: close(a, b, tolerance), actual, expected)


def test_the_harmonic_model_written_anew_has_the_same_estimates():
    own = hb.fit(ByHazard, TABLE)
    built_in = hb.fit(HarmonicTrials, TABLE)
    figures = lambda fit: (fit.params, fit.stderr, fit.cov, fit.aic, fit.confint(method="wald"))
    same_figures(figures(own), figures(built_in))
    assert "the maximum is not certified" in own.summary()
    assert "certified" not in built_in.summary()


@slow
@pytest.mark.parametrize(
    ("kind", "build"),
    [(ByHazard, lambda: TABLE), (ByHazard, late_times), (BySurvival, sequences)],
    ids=["table", "times", "sequences"],
)
def test_the_harmonic_model_written_anew_has_the_same_limits(kind, build):
    data = build()
    own = hb.fit(kind, data)
    built_in = hb.fit(HarmonicTrials, data)
    figures = lambda fit: (fit.params, fit.stderr, fit.loglik, fit.confint())
    same_figures(figures(own), figures(built_in))
    for fn in (hb.loglik, hb.observed_information, hb.fisher_information):
        close(fn(own.model, data), fn(built_in.model, data), 1e-6)


@slow
def test_forecasts_bootstraps_and_tests_agree_with_the_built_in_ones():
    own = hb.fit(ByHazard, TABLE)
    built_in = hb.fit(HarmonicTrials, TABLE)
    staying = lambda model: model.first_success().sf(np.array([12, 40]))
    # The two look at different points of the region's edge.
    same_figures(own.predict(staying), built_in.predict(staying), 1e-4)
    for ask in (
        lambda fit: dict(fit.confint(method="bootstrap", key=KEY, replicates=200)),
        lambda fit: goodness_of_fit(fit, key=KEY, replicates=200),
        lambda fit: hb.hypothesis.distance_test(fit, type(fit.model)(0.7, 3.0)),
    ):
        same_figures(ask(own), ask(built_in))
    renewals = lambda model: model.after(7).count(300)
    limits = [fit.prediction_interval(renewals, draws=512) for fit in (own, built_in)]
    close(*limits, 1e-6, 1)
    groups = hb.datasets.conception()
    same_figures(*(homogeneity_test(hb.fit(m, groups)) for m in (ByHazard, HarmonicTrials)))


@slow
def test_a_survival_has_no_limit_on_the_times():
    times = [1, 1, 2, 5, 3, 40, 700, 10**6, 10**9]
    data = WaitingTimes.from_times(times, censored=[0] * 8 + [1], entry=[0, 0, 1, 2] + [0] * 5)
    same_figures(hb.fit(BySurvival, data).params, hb.fit(HarmonicTrials, data).params)
    with pytest.raises(ValueError, match="the data run past trial 131,072"):
        hb.fit(ByHazard, data)
    traced = jax.jit(lambda times: hb.fit(ByHazard, WaitingTimes.from_times(times)).status)
    assert traced(np.array([times[:6], times[3:]], float)).tolist() == [0, Status.BAD_DATA]


@slow
def test_fixed_values_under_jit_vmap_and_grad():
    def estimate(kind, active, w2):
        fit = hb.fit(kind, WaitingTimes.from_survivors(active), fixed={"w2": w2})
        return fit.params["w1"] + fit.stderr["w1"] + fit.loglik / 100

    curves = np.array([HIGH_END, np.add(HIGH_END, 50)], float)
    held = np.array([3.0, 1.0])
    slopes = lambda kind: jax.value_and_grad(functools.partial(estimate, kind), (0, 1))
    same_figures(*(jax.jit(jax.vmap(slopes(m)))(curves, held) for m in (ByHazard, HarmonicTrials)))


def test_a_parameter_at_an_end_gets_a_status():
    events = [[131, 126, 90, 60, 42, 34, 26], [10, 20, 30, 40, 50, 60, 70], [50, *[0] * 6], [0] * 7]
    data = WaitingTimes.from_counts([*events, [0] * 7], [491, 720, 50, 50, 0])
    fit = hb.fit(ByHazard, data)
    built_in = hb.fit(HarmonicTrials, data)
    assert fit.status.tolist() == [Status.INTERIOR, *[Status.DEGENERATE] * 3, Status.NO_DATA]
    close(fit.params["w1"][1:], [np.inf, 0, 0, np.nan], 0)
    close(fit.params["w2"][1:3], [np.inf, 0], 0)
    close(fit.loglik, built_in.loglik, 0, 1e-6)
    assert np.isnan(fit.stderr["w1"][1:]).all()


@slow
def test_a_finite_end_is_a_boundary_and_the_other_errors_hold_it():
    events = np.array([60, 70, 80, 50, 30, 20.0])
    rate = events.sum() / (events @ np.arange(1, 7))
    fit = hb.fit(Cured, WaitingTimes.from_counts(events))
    assert (fit.status, fit.params["w"]) == (Status.BOUNDARY, 0)
    close(fit.params["alpha"], rate, 1e-7)
    close(list(fit.stderr.values()), [np.nan, rate * np.sqrt((1 - rate) / events.sum())], 1e-6)
    lower, upper = fit.confint()["w"]
    assert lower == 0 < upper < 0.02
    held = hb.fit(Cured, fit.data, fixed={"w": upper})
    close(2 * (fit.loglik - held.loglik), stats.chi2.ppf(0.95, 1), 1e-6)
    assert "w1 + w2" not in held.summary()


@slow
def test_real_parameters_against_a_logistic_regression():
    active = table_of(special.expit(-1.5 - 0.1 * np.arange(1, 13)), 2000)
    m = np.arange(1, 13)
    design = np.stack([m**0, m], axis=1)
    loglik = lambda beta: (
        -np.diff(active) @ (design @ beta) - active[:-1] @ np.logaddexp(0, design @ beta)
    )
    score = lambda beta: (-np.diff(active) - active[:-1] * special.expit(design @ beta)) @ design
    beta = optimize.root(score, [-1, 0], tol=1e-14).x
    fit = hb.fit(Logistic, WaitingTimes.from_survivors(active))
    close(list(fit.params.values()), beta, 1e-8)
    for slope in fit.confint()["slope"]:
        profile = optimize.minimize_scalar(lambda a, b=float(slope): -loglik([a, b]))
        close(2 * (loglik(beta) + profile.fun), stats.chi2.ppf(0.95, 1), 1e-6)
    _, lower, upper = fit.predict(lambda model: model.slope)
    close([lower, upper], fit.confint()["slope"], 1e-3)


@slow
def test_many_parameters():
    class Seasons(hb.CustomTrials):
        __annotations__ = dict.fromkeys("abcde", hb.Unit)

        def probability(self, m):
            return jnp.stack([self.a, self.b, self.c, self.d, self.e])[(m.astype(int) - 1) % 5]

    active = table_of([0.1, 0.2, 0.05, 0.3, 0.15], 5000)
    fit = hb.fit(Seasons, WaitingTimes.from_survivors(active))
    hazards = 1 - active[1:] / active[:-1]
    close(list(fit.params.values()), hazards, 1e-9)
    close(list(fit.stderr.values()), np.sqrt(hazards * (1 - hazards) / active[:-1]), 1e-7)
    share, lower, upper = fit.predict(lambda model: model.first_success().sf(5))
    close(upper - lower, 2 * 1.96 * np.sqrt(share * (1 - share) / 5000), 0.03)


@slow
def test_starts_reach_a_peak_that_the_usual_ones_miss():
    class Bump(hb.CustomTrials):
        centre: hb.Positive

        def probability(self, m):
            return 0.001 + 0.3 * jnp.exp(-((m - self.centre) ** 2))

    data = WaitingTimes.from_survivors(table_of(Bump(90.0).probability(np.arange(1, 101)), 1000))
    found = hb.fit(Bump, data, starts=[{"centre": 20}, Bump(89.0)])
    assert abs(found.params["centre"] - 90) < 0.2
    assert found.loglik > hb.fit(Bump, data).loglik + 100


def test_bad_starts_are_refused():
    with pytest.raises(ValueError, match="starts has the unknown name 'w3'; ByHazard has w1, w2"):
        hb.fit(ByHazard, TABLE, starts=[{"w3": 1}])
    with pytest.raises(ValueError, match="the start of w1 is -1, but must be finite and > 0"):
        hb.fit(ByHazard, TABLE, starts={"w1": -1})
    with pytest.raises(TypeError, match="starts is for CustomTrials"):
        hb.fit(HarmonicTrials, TABLE, starts={"w1": 1})


@slow
def test_a_search_keeps_to_where_there_is_a_probability():
    class Never(Linear):
        def probability(self, m):
            return 1 + self.step / m

    active = np.array(HIGH_END)
    m = np.arange(1, 8)
    score = lambda step: (active[0] - active[-1]) / step - active[1:] @ (m / (1 - step * m))
    close(hb.fit(Linear, TABLE).params["step"], optimize.brentq(score, 1e-3, 0.14), 1e-8)
    with pytest.raises(ValueError, match=r"probability\(1\) is 2, but must be from 0 to 1"):
        hb.fit(Never, TABLE)


@slow
def test_a_custom_model_is_tested_against_one_that_it_contains():
    data = WaitingTimes.from_survivors(
        table_of(Spiked(0.7, 3.8, 1.3).probability(1 + np.arange(36)), 5000)
    )
    spiked = hb.fit(Spiked, data)
    harmonic = hb.fit(HarmonicTrials, data)
    statistic = 2 * (spiked.loglik - harmonic.loglik)
    for restricted in (harmonic, hb.fit(Spiked, data, fixed={"spike": 1})):
        close(
            likelihood_ratio_test(spiked, restricted),
            [statistic, stats.chi2.sf(statistic, 1)],
            1e-7,
        )
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(hb.fit(Cured, data), hb.fit(HarmonicTrials, data, fixed={"w2": 1}))


@slow
def test_float32_keeps_the_differences_of_ten_million():
    active = table_of(Spiked(0.7, 3.8, 1.01).probability(1 + np.arange(36)), 10**7)

    def figures():
        data = WaitingTimes.from_survivors(active)
        full = hb.fit(Spiked, data)
        plain = hb.fit(Spiked, data, fixed={"spike": 1})
        return likelihood_ratio_test(full, plain).statistic, np.array(full.confint()["spike"])

    statistic, limits = figures()
    with jax.enable_x64(False):
        rough, rough_limits = figures()
    assert rough.dtype == np.float32
    close(rough, statistic, 0, 0.02)
    close(rough_limits, limits, 0, 0.01 * np.ptp(limits))


def weibull_by_scipy(active):
    events = -np.diff(active)
    k = np.arange(len(active))

    def loss(x):
        w1, w2, shape = np.exp(x)
        logsf = special.betaln(w1, w2 + k**shape) - special.betaln(w1, w2)
        logpmf = logsf[:-1] + np.log(-np.expm1(np.minimum(np.diff(logsf), -1e-300)))
        return -events @ logpmf - active[-1] * logsf[-1]

    starts = np.random.default_rng(0).uniform([-3, -3, -1.5], [3, 5, 2], (8, 3))
    bounds = [(-7, 7), (-7, 9), (-4, 3)]
    return -min(optimize.minimize(loss, x, method="L-BFGS-B", bounds=bounds).fun for x in starts)


@slow
def test_weibull_is_never_below_a_multistart_search():
    rng = np.random.default_rng(0)
    m = np.arange(1, 8)
    shapes = [
        lambda: rng.uniform(0.02, 0.3) * m ** rng.uniform(-1.5, 0.5),
        lambda: rng.uniform(0.01, 0.3, 7),
        lambda: rng.uniform(0.05, 0.4) * np.exp(-(np.log(m / rng.uniform(1, 6)) ** 2)),
        lambda: rng.uniform(0.1, 0.6) * (m == 1) + 0.04 * m ** rng.uniform(-1, 0.8),
    ]
    curves = [table_of(shapes[i % 4](), 10 ** (2 + i % 3), i) for i in range(60)]
    fit = hb.fit(WeibullTrials, WaitingTimes.from_survivors(curves))
    assert (np.array([weibull_by_scipy(active) for active in curves]) < fit.loglik + 1e-5).all()
    close(hb.loglik(fit.model, fit.data), fit.loglik, 0, 1e-6)


@slow
def test_weibull_contains_the_harmonic_model():
    fit = hb.fit(WeibullTrials, TABLE)
    harmonic = hb.fit(HarmonicTrials, TABLE)
    close(fit.loglik, weibull_by_scipy(np.array(HIGH_END)), 0, 1e-5)
    close(fit.cov, np.linalg.inv(hb.observed_information(fit.model, TABLE)), 1e-6)
    held = hb.fit(WeibullTrials, TABLE, fixed={"shape": 1})
    close([held.params["w1"], held.params["w2"]], list(harmonic.params.values()), 1e-8)
    test = likelihood_ratio_test(fit, harmonic)
    close(test.pvalue, stats.chi2.sf(2 * (fit.loglik - harmonic.loglik), 1), 1e-9)
    assert compare({"weibull": fit, "harmonic": harmonic}).weight[0] > 0.99


@slow
@pytest.mark.parametrize("censored", [True, False])
def test_a_bootstrap_of_times_draws_them_from_the_model(censored):
    rng = np.random.default_rng(0)
    times = rng.geometric(rng.beta(2, 5, 400))
    end = 20 if censored else np.inf
    fit = hb.fit(BySurvival, WaitingTimes.from_times(np.minimum(times, end), censored=times > end))
    found = fit.bootstrap(KEY, 200)
    assert found.counts == {Status.INTERIOR: 200}
    logs = np.log(found.params["w1"] / fit.params["w1"])
    assert abs(np.median(logs)) < 0.05
    close(logs.std(), fit.stderr["w1"] / fit.params["w1"], 0.25)


@slow
def test_another_optimizer():
    found = hb.fit(ByHazard, TABLE, optimizer=optax.lbfgs())
    same_figures(found.params, hb.fit(HarmonicTrials, TABLE).params)


@slow
def test_rare_events_in_float32():
    counts = [[1, 2, 3, 4, 5, 6, 7], [30, 41, 38, 33, 26, 24, 19]], [1e5, 1e6]
    figures = lambda fit: (fit.status, fit.params, fit.stderr)
    exact = figures(hb.fit(WeibullTrials, WaitingTimes.from_counts(*counts)))
    with jax.enable_x64(False):
        same_figures(figures(hb.fit(WeibullTrials, WaitingTimes.from_counts(*counts))), exact, 0.01)
