"""Differences of log-likelihoods for ten million subjects, and the precision of products."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import close
from scipy import special, stats

import hbjax as hb
from hbjax import HarmonicTrials, Status, WaitingTimes, hypothesis
from hbjax.hypothesis._ratio import _chi_squared_sf


def survivors(w1, w2, subjects, power=1.0):
    return np.round(subjects * np.append(1, np.cumprod(1 - ref.hazards(w1, w2, 7, power))))


def in_both(figures):
    """What `figures()` gives in float32, and in float64, whose error is below 1e-7."""
    with jax.enable_x64(False):
        single = np.asarray(figures())
    assert single.dtype == np.float32
    return single, np.asarray(figures())


def fit_of(active, model=HarmonicTrials, **fixed):
    return hb.fit(model, WaitingTimes.from_survivors(active), fixed=fixed)


@pytest.mark.slow
def test_two_cohorts_of_a_million():
    active = np.stack([survivors(0.67, 3.8, 1e6), survivors(0.676, 3.8, 1e6)])
    separate, pooled = (
        sum(ref.table_maximum(-np.diff(row) / 1e6, row[1:] / 1e6) for row in rows)
        for rows in (active, active.sum(axis=0, keepdims=True))
    )
    expected = stats.chi2.sf(2e6 * (separate - pooled), 2)
    assert 5e-5 < expected < 1.5e-4
    test = lambda active: hypothesis.homogeneity_test(fit_of(active)).pvalue
    close(test(active.astype(np.float32)), expected, 0.01)
    with jax.enable_x64(False):
        close([test(active), jax.jit(test)(active)], expected, 0.01)


@pytest.mark.slow
def test_tests_and_comparisons_of_ten_million():
    active = survivors(0.67, 3.8, 1e7, power=1.004)

    def figures():
        fits = {
            "power": fit_of(active, hb.PowerTrials),
            "free": fit_of(active),
            "held": fit_of(active, w2=3.785),
        }
        pairs = [("power", "free"), ("free", "held")]
        tests = [hypothesis.likelihood_ratio_test(fits[a], fits[b]).statistic for a, b in pairs]
        return [*tests, *hypothesis.compare(fits).delta_aic]

    single, double = in_both(figures)
    assert (double[:2] > 0.5).all()
    assert (double < 30).all()
    close(single, double, 0, 0.01)


@pytest.mark.slow
def test_intervals_of_ten_million():
    def figures():
        fit = fit_of(survivors(0.67, 3.8, 1e7))
        return [*fit.confint().values(), fit.predict(lambda m: m.first_success().sf(24))[1:]]

    single, double = in_both(figures)
    assert (np.abs(single - double) < 0.002 * np.diff(double)).all()


@pytest.mark.slow
def test_a_slight_fall_among_ten_million_is_no_constant_rate():
    def figures():
        fit = fit_of(survivors(200.0, 800.0, 1e7))
        assert fit.status == Status.INTERIOR
        constant = hb.fit(HarmonicTrials, fit.data, fixed={"w": np.inf})
        return hypothesis.likelihood_ratio_test(fit, constant).statistic

    close(*in_both(figures), 0, 0.01)


@pytest.mark.slow
def test_species_among_ten_million_draws():
    sizes = np.unique(np.geomspace(1, 2e5, 400).round())
    species = np.ceil(3e4 * sizes**-1.5 * np.gradient(sizes))

    def figures():
        data = hb.Abundances.from_spectrum(sizes, species)
        assert data.size > 1e7
        fit = hb.fit(hb.SpeciesSampling, data)
        alpha = np.round(float(fit.params["alpha"]) + 0.003, 3)
        held = hb.fit(hb.SpeciesSampling, data, fixed={"alpha": alpha})
        return [hypothesis.likelihood_ratio_test(fit, held).statistic, *fit.confint()["alpha"]]

    single, double = in_both(figures)
    close(single[0], double[0], 0, 0.02)
    close(single[1:], double[1:], 0, 0.005 * (double[2] - double[1]))


@pytest.mark.slow
def test_a_regression_of_ten_million():
    active = np.stack([survivors(0.67, 3.8, 5e6), survivors(0.671, 3.8, 5e6)])
    rows = {
        "times": [*range(1, 8), 7] * 2,
        "censored": ([0] * 7 + [1]) * 2,
        "weights": np.column_stack([-np.diff(active), active[:, -1]]).ravel(),
    }

    def figures():
        full = hb.regress(covariates=np.repeat([[1, 0], [1, 1]], 8, axis=0), **rows)
        others = [hb.regress(covariates=np.ones(16), **rows), fit_of(active.sum(axis=0))]
        return [hypothesis.likelihood_ratio_test(full, other).statistic for other in others]

    single, double = in_both(figures)
    assert 1 < double[0] < 10
    close(single, double, 0, 0.01)


def test_chi_squared_tail_of_many_groups(float32):
    degrees = np.array([[2500.0], [2e6]])
    statistic = np.round(degrees + np.sqrt(2 * degrees) * np.array([-3, 0, 0.01, 2, 8]))
    close(
        _chi_squared_sf(statistic.astype(np.float32), degrees),
        stats.chi2.sf(statistic, degrees),
        1e-4,
    )


@pytest.mark.slow
def test_forecast_from_a_raw_year_and_its_square():
    rng = np.random.default_rng(0)
    year = rng.integers(2000, 2021, 6000)
    p = special.expit(-1 + 0.003 * (year - 2010) ** 2)
    times = rng.geometric(rng.beta(4 * p, 4 * (1 - p)).clip(1e-9))
    frame = pd.DataFrame({"t": np.minimum(times, 12), "c": times > 12, "year": year})
    forecast = lambda result: result.predict(lambda m: m.probability(1), {"year": [2005, 2020]})
    fitted = lambda: hb.regress("t", "year + I(year**2)", censored="c", data=frame)
    close(*in_both(lambda: forecast(fitted())), 1e-4)
    with jax.enable_x64(False):
        assert np.isnan(jax.jit(forecast)(fitted()).lower).all()


def products_of(fn, *args):
    text = jax.jit(fn).lower(*args).as_text()
    return re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)


@pytest.mark.slow
def test_every_matrix_product_has_the_highest_precision(float32):
    result = hb.regress([1, 2, 3, 3], np.ones(4), censored=[0, 0, 0, 1], weights=[6, 2, 1, 3])

    def everything(events, result):
        fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts(events, 30.0))
        times = WaitingTimes.from_times(events)
        walk = hb.DisasterWalk(events[0], 1.0, 0.5)
        species = hb.SpeciesSampling(events[0], 1.0, 0.5)
        records = hb.Sequences.from_records([[1, 2, 0]] * 2)
        optimizer = hb.newton()
        return [
            fit.stderr["w1"],
            hypothesis.distance_test(fit, HarmonicTrials(1.0, 2.0)),
            hb.fisher_information(fit.model, times),
            hb.fisher_information(species, hb.Sequences.from_outcomes([1, 0, 1])),
            species.count(9).pmf(3),
            walk.overcrossing_time(3).sf(9),
            hypothesis.records_test(records.pool()),
            result.predict(lambda m: m.probability(2), [[1.0]]),
            optimizer.update(events, optimizer.init(events), events, value=1.0, hessian=np.eye(3))[
                0
            ],
        ]

    events = np.array([9.0, 4, 2])
    derivative = jax.jacrev(lambda events, result: everything(events, result)[:5:2])
    found = products_of(everything, events, result) + products_of(derivative, events, result)
    assert len(found) > 30
    assert [line for line in found if line.count("HIGHEST") < 2] == []


@pytest.mark.slow
def test_limits_that_reach_the_constant_rate():
    def figures():
        fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts([29, 16, 10], 38))
        share = fit.predict(
            lambda m: jax.numpy.stack([m.first_success().sf(30), m.count(9).pmf(3)])
        )
        return [*np.ravel(share), *fit.confint()["w2"]]

    single, double = in_both(figures)
    assert double[-1] == np.inf
    close(single, double, 2e-3)
