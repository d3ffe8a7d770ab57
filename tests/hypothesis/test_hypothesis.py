"""Tests of hypotheses, moment estimators, and the closed-form Hessian."""

import collections
import math

import jax
import numpy as np
import pytest
import reference as ref
from reference import close
from scipy import stats

import hbjax as hb
from hbjax import (
    Abundances,
    HarmonicTrials,
    Sequences,
    SpeciesSampling,
    WaitingTimes,
    hypothesis,
    moments,
)

W1 = 7 / 3
W2 = 5 / 4
NULL = HarmonicTrials(W1, W2)
KEY = jax.random.key(0)


def tables(hazard, subjects, count=2048):
    pmf = ref.first_success_pmf(hazard)[1:]
    counts = np.random.default_rng(0).multinomial(subjects, [*pmf, 1 - pmf.sum()], count)
    return WaitingTimes.from_counts(counts[:, :-1], counts[:, -1])


def assert_level(outcome):
    """A 5% test of 2048 true nulls leaves this range with probability 0.002."""
    assert 0.035 <= np.mean(outcome.pvalue <= 0.05) <= 0.065


@pytest.fixture(scope="module")
def fits():
    return hb.fit(HarmonicTrials, tables(ref.hazards(W1, W2, 12), 20_000))


@pytest.mark.slow
def test_distance_test_keeps_its_level(fits):
    assert_level(hypothesis.distance_test(fits, NULL))
    assert_level(hypothesis.distance_test(fits, NULL, alternative="less", parameter="w2"))
    assert np.mean(hypothesis.distance_test(fits, HarmonicTrials(3.0, W2)).pvalue < 0.05) > 0.99


@pytest.mark.slow
def test_distance_test_by_monte_carlo_agrees(fits):
    asymptotic = hypothesis.distance_test(fits[0], NULL)
    simulated = hypothesis.distance_test(fits[0], NULL, method="monte_carlo", key=KEY)
    close(
        simulated.statistic,
        20_000**0.5 * np.hypot(fits.params["w1"][0] - W1, fits.params["w2"][0] - W2),
    )
    assert abs(simulated.pvalue - asymptotic.pvalue) < 0.04


@pytest.mark.slow
def test_likelihood_ratio_tests_keep_their_level(fits):
    restricted = hb.fit(HarmonicTrials, fits.data, fixed={"w": W1 + W2})
    outcome = hypothesis.likelihood_ratio_test(fits, restricted)
    close(outcome.pvalue, stats.chi2.sf(2 * (fits.loglik - restricted.loglik), 1), 1e-9, 1e-4)
    assert_level(outcome)
    pairs = fits[np.stack([np.arange(2048), np.roll(np.arange(2048), 1)], axis=1)]
    assert_level(hypothesis.homogeneity_test(pairs))
    with pytest.raises(ValueError, match="the first needs more"):
        hypothesis.likelihood_ratio_test(restricted, fits)


@pytest.mark.slow
def test_constant_rate_is_an_edge():
    data = tables(np.full(12, 0.2), 20_000)
    full = hb.fit(HarmonicTrials, data)
    constant = hb.fit(HarmonicTrials, data, fixed={"w": np.inf})
    outcome = hypothesis.likelihood_ratio_test(full, constant)
    assert_level(outcome)
    assert 0.45 < np.mean(outcome.pvalue == 1) < 0.55
    i = int(np.argsort(outcome.pvalue)[200])
    drawn = hypothesis.likelihood_ratio_test(full[i], constant[i], method="bootstrap", key=KEY)
    assert abs(drawn.pvalue - outcome.pvalue[i]) < 0.03


def test_no_discount_is_an_edge_and_models_compare():
    data = Abundances.from_counts([30, 9, 4, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1])
    full = hb.fit(SpeciesSampling, data)
    ewens = hb.fit(SpeciesSampling, data, fixed={"alpha": 0})
    gain = float(full.loglik - ewens.loglik)
    close(hypothesis.likelihood_ratio_test(full, ewens), [2 * gain, stats.chi2.sf(2 * gain, 1) / 2])
    table = hypothesis.compare({"Ewens": ewens, "Pitman-Yor": full})
    close(table.weight[1] / table.weight[0], np.exp(gain - 1))
    assert list(table.to_frame().index) == ["Ewens", "Pitman-Yor"]
    assert "Pitman-Yor" in repr(table)
    with pytest.raises(ValueError, match="other data"):
        hypothesis.compare({"a": full, "b": hb.fit(SpeciesSampling, data[None])})


@pytest.mark.slow
def test_records_test_is_exact():
    data = Sequences.from_records([[1, 2, 0, 3, 4, 0], [1, 0, 0, 2, 0, 0]])
    pmf = np.array(ref.stirling_row(6, 0, 0), float) / math.factorial(6)
    close(
        hypothesis.records_test(data, alternative="greater"),
        [[4, 2], [pmf[4:].sum(), pmf[2:].sum()]],
    )
    total = np.convolve(pmf, pmf)
    close(hypothesis.records_test(data.pool()).pvalue, 2 * total[6:].sum())
    with pytest.raises(ValueError, match="starts with one"):
        hypothesis.records_test(Sequences.from_outcomes([0, 1]))


def test_ewens_watterson_against_enumeration():
    law = collections.Counter()
    for (missed, sizes), p in ref.restaurant(1.0, 0, 0, 10).items():
        if len(sizes) == 4 and not missed:
            law[sum(size**2 for size in sizes)] += p
    expected = sum(p for squares, p in law.items() if squares <= 30) / sum(law.values())
    data = Abundances.from_counts([[4, 3, 2, 1], [1, 1, 1, 0]])
    outcome = hypothesis.ewens_watterson_test(data, key=KEY, alternative="less", replicates=20_000)
    close(outcome.statistic, [0.3, 1 / 3])
    close(outcome.pvalue, [expected, 1], 0, 0.012)


@pytest.mark.slow
def test_goodness_of_fit_of_waiting_times():
    rng = np.random.default_rng(1)
    times = np.stack([rng.geometric(rng.beta(2, 3, 200)), 1 + rng.poisson(3, 200)])
    outcome = hypothesis.goodness_of_fit(
        hb.fit(HarmonicTrials, WaitingTimes.from_times(times)), key=KEY, replicates=99
    )
    assert outcome.pvalue[0] > 0.05
    assert outcome.pvalue[1] == 0.01


@pytest.mark.slow
def test_goodness_of_fit_of_spectra():
    data = Abundances.from_counts([[30, 9, 4, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1], [4] * 14])
    outcome = hypothesis.goodness_of_fit(hb.fit(SpeciesSampling, data), key=KEY, replicates=99)
    assert outcome.pvalue[0] > 0.05
    assert outcome.pvalue[1] == 0.01


def test_moments_of_the_count():
    mean = lambda model: [
        ref.hazards(w1, w2, 5).sum() for w1, w2 in zip(model.w1, model.w2, strict=True)
    ]
    k = np.arange(6)
    nan = np.nan
    close(mean(moments.w2_from_count(k, 5, W1).model), [nan, 1, 2, 3, nan, nan])
    close(mean(moments.w1_from_count(k, 5, 0.0).model), [nan, nan, 2, 3, 4, nan])
    close(mean(moments.w1_from_count(k, 5, W2).model), [nan, 1, 2, 3, 4, nan])
    close(mean(moments.w_from_count(k, 5, 1.0).model), [nan, nan, 2, 3, 4, nan])
    half = moments.w_from_count(k, 5, 0.5)
    close(mean(half.model), [nan, 1, 2, nan, nan, nan])
    assert half.exists.tolist() == [False, True, True, False, False, False]
    assert "no solution for 4 of 6: it needs 1 < k / ratio < n" in repr(half)


def test_moments_of_waiting_times():
    times = np.array([1, 1, 1, 1, 2, 2, 3, 15])
    w1, w2 = moments.from_waiting_times(WaitingTimes.from_times(times)).params.values()
    close(stats.betanbinom.stats(1, w1, w2), [times.mean() - 1, times.var()])
    assert not moments.from_mean_and_variance(2.0, 1.5).exists
    with pytest.raises(ValueError, match="censored"):
        moments.from_waiting_times(hb.datasets.conception())


def test_moments_of_the_spectrum():
    counts = [1] * 346 + [2] * 57 + [499]
    estimate = moments.from_singletons_and_doubletons(
        Abundances.from_counts([counts, [1, 2, 2, 2]], missed=41)
    )
    assert estimate.exists.tolist() == [True, False]
    model = SpeciesSampling(*(value[0] for value in estimate.params.values()))
    close(model.expected_spectrum(1000, [1, 2], missed=41), [346, 57], 1e-9)
    close(model.w2 / model.w, 0.041)


def test_closed_form_hessian():
    data = Sequences.from_outcomes([[1, 0, 1, 0, 1], [1, 0, 0, 0, 1, 0, 1, 0]])
    model = HarmonicTrials([2.417951, 5.394799], [0.090355, 5.854072])
    hessian = hb.closed_form.hessian(model, data)
    autodiff = -hb.observed_information(model, data)
    close(hessian.matrix, autodiff)
    close(hessian.eigenvalues, np.linalg.eigvalsh(autodiff), 1e-9)
    assert hessian.negative_definite.tolist() == [False, True]
    table = hb.datasets.conception()
    close(hb.closed_form.hessian(NULL, table).matrix, -hb.observed_information(NULL, table))
