"""Forecasts of species, rarefaction and coverage."""

import itertools
from fractions import Fraction
from math import comb

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close
from scipy import stats

import hbjax as hb
from hbjax import Abundances, Basis
from hbjax.data import transformed

MORE = np.array([0, 1, 2, 10, 100, 10**3, 10**4, 10**6, 10**9, 10**15, 10**18])
slow = pytest.mark.slow


def test_rarefaction_is_the_mean_over_all_subsamples():
    draws = "aaaabbcd--"  # the dashes were missed
    means = [
        np.mean([len(set(part) - {"-"}) for part in itertools.combinations(draws, size)])
        for size in range(11)
    ]
    close(Abundances.from_counts([4, 2, 1, 1], missed=2).rarefy(np.arange(11)), means)


@slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_rarefaction_of_a_large_sample(dtype, rtol):
    spectrum = {1: 20_000, 2: 3000, 50: 40, 972_000: 1}
    n = 10**6
    data = Abundances.from_spectrum(dtype(list(spectrum)), dtype(list(spectrum.values())))
    for size in (1, 3, 2000):
        missing = sum(f * Fraction(comb(n - j, size), comb(n, size)) for j, f in spectrum.items())
        close(data.rarefy(size), sum(spectrum.values()) - missing, rtol)


def test_coverage_and_refusals():
    data = Abundances.from_counts([[6, 2, 1, 1], [7, 1, 1, 1], [5, 5, 0, 0], [1, 0, 0, 0], [0] * 4])
    # Chao and Jost's 1 - f1 / n (n - 1) f1 / ((n - 1) f1 + 2 f2); without f2, f1 - 1 and 1.
    close(data.coverage, [1 - 0.2 * 18 / 20, 1 - 0.3 * 18 / 20, 1, 1, np.nan])
    with pytest.raises(ValueError, match=r"size\[3\] is 5, but must be at most the number of"):
        data.rarefy(5)
    for question in (lambda x: x.coverage, lambda x: x.rarefy(1), lambda x: hb.forecast(x, 1)):
        with pytest.raises(ValueError, match="add the samples' counts"):
            question(data.pool())
    with pytest.raises(TypeError, match="one target"):
        hb.draws_needed(data, new_species=3, coverage=0.9)


@slow
@pytest.mark.parametrize(("shape", "p"), [(0.4, 0.2), (2.0, 0.5)])
def test_a_vast_gamma_community_is_continued_exactly(shape, p):
    """Poisson counts with gamma means are negative binomial, at every size of sample."""
    j = np.arange(1, 400)
    community = 1e13
    data = Abundances.from_spectrum(j, np.round(community * stats.nbinom.pmf(j, shape, p)))
    t = np.array([0.1, 1, 9])
    unseen = lambda t: community * (1 + (1 + t) * (1 - p) / p) ** -shape
    close(hb.forecast(data, np.round(t * data.size)).estimate, unseen(0) - unseen(t), 1e-6)
    assert hb.draws_needed(data, new_species=1.01 * unseen(0)).estimate == np.inf
    # The share of the population that is unseen is the slope of the species in the draws.
    lacking = (1 + 2 * (1 - p) / p) ** (-shape - 1)
    close(hb.draws_needed(data, coverage=1 - lacking).estimate, data.size, 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
@given(spectrum=st.lists(st.sampled_from([0, 0, 1, 2, 9, 300, 1e6]), min_size=7, max_size=7))
def test_any_spectrum_gives_monotone_counts_or_says_why_not(dtype, spectrum):
    data = Abundances.from_spectrum(
        dtype([1, 2, 3, 4, 9, 30, 500]), dtype(spectrum), filtered=False
    )
    data = transformed(data, lambda form: form._replace(extent=2.0**30))  # one program for all
    result = hb.forecast(data, MORE)
    estimate, lower, upper = found = np.array(list(result))
    if data.size <= 1:
        assert np.isnan(found).all()
        assert set(result.status.tolist()) == {Basis.UNKNOWN}
        return
    assert np.all((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= dtype(MORE)))
    assert np.all(np.diff(found) >= -100 * np.finfo(dtype).eps * found[:, 1:])


@slow
def test_thin_and_filtered_samples_say_so():
    rows = [[346, 57, 19, 12, 9], [9, 1, 0, 0, 0], [0, 57, 19, 12, 9], [0, 0, 0, 0, 0]]
    result = hb.forecast(Abundances.from_spectrum([1, 2, 3, 4, 5], rows), 100)
    assert result.status.tolist() == [Basis.EXTRAPOLATED, Basis.THIN, Basis.UNKNOWN, Basis.UNKNOWN]
    assert hb.forecast(Abundances.from_counts([900, 700]), 1600).upper > 1


@slow
@pytest.mark.parametrize(("w1", "alpha"), [(5, 0), (30, 0), (1, 0.5), (10, 0.5), (46, 0.67)])
@pytest.mark.optimised
def test_limits_cover_simulated_samples(w1, alpha):
    model = hb.SpeciesSampling(float(w1), 0.0, float(alpha))
    rng = np.random.default_rng(0)
    for n in (40, 1000):
        data = model.sample_abundances(jax.random.key(n), n, (2000,))
        found = [np.asarray(data.n_species)]
        for m in range(n, 5 * n):
            found.append(found[-1] + (rng.random(2000) < (w1 + alpha * found[-1]) / (w1 + m)))
        new = np.array(found)[[n // 4, n, 4 * n]] - found[0]
        _, lower, upper = hb.forecast(data, [n // 4, n, 4 * n])
        assert np.mean((lower <= new) & (new <= upper), axis=1).min() >= 0.92, n


@slow
def test_draws_needed_invert_the_forecast():
    data = hb.datasets.gene_discovery()
    needed = np.array(list(hb.draws_needed(data, new_species=100)))
    estimate, lower, upper = hb.forecast(data, np.stack([needed - 1, needed]))
    for before, after in (estimate[:, 0], upper[:, 1], lower[:, 2]):
        assert before < 100 <= after
    assert hb.draws_needed(data, coverage=0.9 * data.coverage).upper == 0


@slow
def test_sites_at_equal_size():
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, 301) ** 1.2
    shares /= shares.sum()
    sites = Abundances.from_counts(rng.multinomial([200, 400] * 1000, shares))
    close(hb.compare_sites(sites).estimate, sites.rarefy(200))
    sizes = np.array([50, 200, 400])
    result = hb.compare_sites(sites, sizes)
    truth = np.sum(1 - (1 - shares[None]) ** sizes[:, None], axis=1, keepdims=True)
    assert np.mean((result.lower <= truth) & (truth <= result.upper), axis=1).min() >= 0.92
    assert np.all(np.mean(result.upper - result.lower, 1) < 6 * np.std(result.estimate, 1))
    assert result.status[2, :2].tolist() == [Basis.EXTRAPOLATED, Basis.OBSERVED]
    close(result.estimate[2, 0], sites[0].n_species + hb.forecast(sites[0], 200).estimate)


def test_a_failed_sample_is_named():
    sites = Abundances.from_counts([[90, 60, 1], [80, 70, 2], [3, 1, 0]]).with_labels([*"abc"])
    with pytest.warns(UserWarning, match=r"1 of 3 samples \('c'\).*rarefied to 4"):
        close(hb.compare_sites(sites).estimate, sites.rarefy(4))


@slow
@pytest.mark.parametrize(("n", "times"), [(3000, 100), (100_000, 5), (100_000, 100)])
def test_far_limits_allow_for_a_community_that_ends(n, times):
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, 30_001)
    shares /= shares.sum()
    counts = rng.multinomial(n, shares, 12)
    truth = np.sum((counts == 0) & (rng.multinomial((times - 1) * n, shares, 12) > 0), axis=1)
    found = hb.forecast(Abundances.from_counts(counts), (times - 1) * n)
    assert np.mean((found.lower <= truth) & (truth <= found.upper)) >= 0.8
    assert np.all((found.basis == "FAR") == (times > 10))
