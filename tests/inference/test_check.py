"""The check keeps its level, finds misfit, and says where."""

import jax
import numpy as np
import pytest
from custom_models import Spiked
from reference import close, hazards, simulated_survivors
from scipy import stats

import hbjax as hb
from hbjax import Abundances, Sequences, WaitingTimes

slow = pytest.mark.slow
KEY = jax.random.key(0)


def words(result):
    return " ".join(result.summary().split())


def pearson(observed, trials, chances):
    return np.sum((observed - trials * chances) ** 2 / (trials * chances * (1 - chances)))


def spiked_cohort(size=20_000):
    odds = 0.7 / (4 + np.arange(24)) * np.where(np.arange(1, 25) % 12 == 0, 10, 1)
    return np.round(size * np.append(1, np.cumprod(1 / (1 + odds))))


def test_full_cells_give_pearsons_test():
    active = np.array([1000, 869, 743, 653, 593, 551, 517, 491])
    fit = hb.fit(hb.HarmonicTrials, WaitingTimes.from_survivors(active))
    statistic = pearson(-np.diff(active), active[:-1], hazards(*fit.params.values(), 7))
    close(fit.check(), [statistic, stats.chi2.sf(statistic, 5)])
    assert "The check finds no misfit (p = " in fit.summary()


@slow
def test_a_spike_is_named_until_the_model_has_it():
    active = spiked_cohort()
    fit = hb.fit(hb.HarmonicTrials, WaitingTimes.from_survivors(active))
    seen = active[11] - active[12]
    expected = active[11] * fit.model.probability(12)
    text = f"{seen:,.0f} events fell in period 12, and the model expects {expected:,.0f}."
    assert text in words(fit)
    assert "Warning: the model does not fit" in fit._repr_html_()
    assert "hb.forecast" in words(fit)
    assert hb.fit(Spiked, fit.data).check().pvalue > 0.99


@slow
def test_a_batch_is_judged_against_chance():
    active = simulated_survivors(hazards(0.7, 4, 24), 500, 1000)
    fits = hb.fit(hb.HarmonicTrials, WaitingTimes.from_survivors(active))
    failed = int(np.sum(fits.check().pvalue < 0.01))
    assert f"The model does not fit {failed} of 1,000 data sets at p < 0.01, where" in words(fits)
    assert "chance explains about 10." in words(fits)
    active[7] = spiked_cohort(500)
    active[8] = 0
    text = words(hb.fit(hb.HarmonicTrials, WaitingTimes.from_survivors(active)))
    assert "Warning: the model does not fit" in text
    assert "not fitted: 1 more. The worst is data set '7'" in text


@slow
def test_filtered_singletons_are_named():
    data = Abundances.from_counts(np.round(np.geomspace(5, 2000, 60)))
    fit = hb.fit(hb.SpeciesSampling, data)
    expected = fit.model.expected_spectrum(data.size, 1)
    assert f"0 species were seen once, and the model expects {expected:.1f}." in words(fit)


@slow
def test_too_few_cells_jit_and_float32():
    active = np.array([[90, 50, 30, *[np.nan] * 3], [900, 700, 640, 500, 480, 400]])
    check = lambda x: hb.fit(hb.HarmonicTrials, WaitingTimes.from_survivors(x)).check()
    found = check(active)
    assert np.isnan(found.pvalue[0])
    assert found.pvalue[1] < 1e-9
    close(jax.jit(check)(active), found)
    close(check(active.astype(np.float32)).statistic, found.statistic, 1e-4)
    assert (
        "too few to check" in hb.fit(hb.HarmonicTrials, WaitingTimes.from_times([1, 9])).summary()
    )


@slow
def test_discoveries_are_tested_draw_by_draw():
    model = hb.SpeciesSampling(5.0, 3.0, 0.4)
    x = np.asarray(model.sample(KEY, 12, (2000,)), float)
    fixed = {"w1": 5.0, "w2": 3.0, "alpha": 0.4}
    fit = hb.fit(hb.SpeciesSampling, Sequences.from_outcomes(x).pool(), fixed=fixed)
    p = (5 + 0.4 * (np.cumsum(x, axis=1) - x)) / (8 + np.arange(12))[None]
    statistic = np.sum(np.sum(x - p, axis=0) ** 2 / np.sum(p * (1 - p), axis=0))
    close(fit.check(), [statistic, stats.chi2.sf(statistic, 12)], 1e-9)


def tables(hazard, size):
    return WaitingTimes.from_survivors(simulated_survivors(hazard, size, 3000))


def late_times():
    entry = np.random.default_rng(0).integers(0, 300, (3000, 200))
    times = entry + np.asarray(hb.FirstSuccess(0.8, 50.0 + entry).sample(KEY))
    return WaitingTimes.from_times(np.minimum(times, 10**6), censored=times > 10**6, entry=entry)


def sequences(model, trials, count, sets=3000):
    return Sequences.from_outcomes(np.asarray(model.sample(KEY, trials, (sets, count)))).pool()


def samples(w1, w2, alpha, n):
    return hb.SpeciesSampling(w1, w2, alpha).sample_abundances(KEY, n, (3000,))


def walks():
    return hb.Walks.from_paths(np.asarray(hb.DisasterWalk(2.0, 3.0, 1.0).sample(KEY, 300, (3000,))))


TRUE_MODELS = {
    "40 subjects": (hb.HarmonicTrials, lambda: tables(hazards(0.67, 3.8, 12), 40)),
    "a million": (hb.HarmonicTrials, lambda: tables(hazards(0.67, 3.8, 12), 10**6)),
    "constant": (hb.HarmonicTrials, lambda: tables(np.full(12, 0.1), 40)),
    "late times": (hb.HarmonicTrials, late_times),
    "power": (hb.PowerTrials, lambda: tables(hazards(2, 4, 12, 0.6), 40)),
    "weibull": (hb.WeibullTrials, lambda: tables(hazards(0.67, 3.8, 12), 40)),
    "records": (hb.HarmonicTrials, lambda: sequences(hb.HarmonicTrials(1.0, 0.0), 60, 40)),
    "ewens": (hb.SpeciesSampling, lambda: samples(5.0, 0.0, 0.0, 200)),
    "missed": (hb.SpeciesSampling, lambda: samples(10.0, 5.0, 0.5, 500)),
    "walks": (hb.DisasterWalk, walks),
}


@slow
@pytest.mark.parametrize("name", TRUE_MODELS)
def test_the_level(name):
    """At a true rate of 1%, either bound is passed by chance less than once in a million."""
    model, data = TRUE_MODELS[name]
    assert 0.002 <= np.mean(hb.fit(model, data()).check().pvalue < 0.01) <= 0.02


@slow
def test_a_regression():
    plans = [simulated_survivors(hazards(w1, 4 - w1, 24), 5000, 1)[0] for w1 in (0.5, 1.5)]

    def regress(curves):
        weights = np.concatenate([[*-np.diff(curve), curve[-1]] for curve in curves])
        design = np.repeat([[1, 0], [1, 1]], 25, axis=0)
        times = np.tile([*range(1, 25), 24], 2)
        lost = np.tile(np.arange(25) == 24, 2)
        return hb.regress(times, design, censored=lost, weights=weights)

    assert regress(plans).check().pvalue > 0.01
    assert "finds no misfit" in words(regress(plans))
    active = spiked_cohort(5000)
    result = regress([active, plans[1]])
    expected = active[11] * result.model([[1, 0]]).probability(12)[0]
    seen = f"{active[11] - active[12]:.0f} events fell in period 12"
    assert f"rows of lowest risk, {seen}, and the model expects {expected:.0f}." in words(result)
    stored = result._replace(_cells=None)
    assert "does not fit" not in stored.summary()
    with pytest.raises(ValueError, match="run regress again"):
        stored.check()
