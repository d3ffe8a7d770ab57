import collections
import math

import jax
import mpmath as mp
import numpy as np
import pytest
import reference as ref
from reference import chi_square_pvalue, close
from scipy import stats

from hbjax import SpeciesSampling

W1 = 7 / 3
W2 = 5 / 4
ALPHA = 1 / 3
MODEL = SpeciesSampling(W1, W2, ALPHA)
PARAMETERS = [(W1, W2, ALPHA), (W1, 0, ALPHA), (-0.2, 0, 0.5), (W1, W2, 0), (W1, W2, 1), (W1, 0, 1)]


def pad(sizes):
    return np.pad(np.array(sizes, float), (0, 7 - len(sizes)))


@pytest.mark.parametrize("parameters", PARAMETERS)
@pytest.mark.slow
def test_sampling_formulas_against_enumeration(parameters):
    model = SpeciesSampling(*parameters)
    states = ref.restaurant(*parameters, 7)
    missed = np.array([n0 for n0, _ in states])
    sizes = np.array([pad(s) for _, s in states])
    p = np.array(list(states.values()))
    close(np.exp(model.logpmf_in_order(sizes, missed)), p)

    spectra = (sizes[:, :, None] == np.arange(1, 8)).sum(axis=1)
    totals = collections.Counter()
    for spectrum, mass in zip(map(tuple, spectra), p, strict=True):
        totals[spectrum] += mass
    of_spectrum = np.array([totals[tuple(s)] for s in spectra])
    close(np.exp(model.logpmf_spectrum(spectra, missed)), of_spectrum)
    orders = [math.factorial(s.sum()) / math.prod(map(math.factorial, s)) for s in spectra]
    close(np.exp(model.logpmf_random_order(sizes, missed)), of_spectrum / orders)

    marginal = np.bincount(missed, p)
    possible = marginal[missed] > 0
    given = np.exp(model.logpmf_in_order(sizes, missed, given_missed=True))
    close(given[possible], p[possible] / marginal[missed][possible])
    joint = np.zeros((8, 8))
    np.add.at(joint, (missed, spectra.sum(axis=1)), p)
    close(np.exp(model.joint_logpmf(7, np.arange(8)[:, None], np.arange(8)[None])), joint)

    close(model.expected_spectrum(7, np.arange(1, 9)), [*(p @ spectra), 0])
    first = spectra[:, 0]
    second = spectra[:, 1]
    close(model.spectrum_moment(7, {1: 2, 2: 1}), p @ (first * (first - 1) * second))
    none_missed = p * (missed == 0) / marginal[0]
    close(
        model.spectrum_moment(7, {1: 2, 2: 1}, missed=0),
        none_missed @ (first * (first - 1) * second),
    )
    if parameters[2] < 1:
        covariance = np.cov(first, second, aweights=p)
        close(
            model.spectrum_correlation(7, 1, 2),
            covariance[0, 1] / np.sqrt(np.diag(covariance).prod()),
        )


def test_witnesses_of_the_corrected_formulas():
    close(np.exp(MODEL.logpmf_random_order([4, 1], 2)), 0.007229, 1e-4)
    close(np.exp(MODEL.logpmf_in_order([4, 1], 2)), 0.011567, 1e-4)
    close(MODEL.count(7).mean(), 3.254847, 1e-6)
    close(np.sqrt(MODEL.missed(1e12).var()) / 1e12, 0.222621, 1e-5)
    # The draw after the first species' is new less often than in the Pitman-Yor model.
    waits = np.arange(1, 20_000)
    close(MODEL.first_success().pmf(waits) @ MODEL.probability(waits + 1, 1), 0.520930, 1e-5)


@pytest.mark.parametrize("parameters", [*PARAMETERS, (1e9, 0, 0.5), (1e-6, 0, 1e-9), (0.5, 0.3, 1)])
@pytest.mark.slow
def test_counts_in_both_tails(parameters):
    row = ref.log_count_row(*parameters[:2], 500, alpha=parameters[2])
    k = np.arange(501)
    law = SpeciesSampling(*parameters).count(500)
    close(law.logpmf(k), row, 1e-11)
    close(law.logsf(k), ref.log_tails(row)[1], 1e-11, 1e-300)
    pmf = np.exp(row)
    deviation = (k - row.argmax()) - (k - row.argmax()) @ pmf
    close([law.mean(), law.var()], [k @ pmf, deviation**2 @ pmf], 1e-11)


@pytest.mark.slow
@pytest.mark.optimised
def test_count_of_100_000_draws():
    row = ref.log_count_row(W1, W2, 10**5, alpha=ALPHA, width=1200)
    close(MODEL.count(10**5).logpmf(np.arange(1200)), row, 1e-11)
    with pytest.raises(ValueError, match="above the limit of 262,144"):
        MODEL.count(10**9).pmf(5)


def test_moments_at_any_size():
    alphas = [1e-9, 1e-3, ALPHA, 1.0]
    n = 10**24

    def moments(alpha):
        g = W1 / mp.mpf(alpha)
        w = mp.mpf(W1) + W2
        alpha = mp.mpf(alpha)
        first, second = (
            mp.rf(g, p) * mp.exp(ref.log_rising(w + p * alpha, n) - ref.log_rising(w, n))
            for p in (1, 2)
        )
        return first - g, second - first - first**2

    law = SpeciesSampling(W1, W2, np.array(alphas)).count(n)
    close([law.mean(), law.var()], np.transpose(list(map(moments, alphas))), 1e-12)
    slope = jax.grad(lambda alpha: SpeciesSampling(W1, 0.0, alpha).count(1000).mean())(0.0)
    close(
        slope,
        mp.diff(lambda a: W1 / a * (mp.rf(W1 + a, 1000) / mp.rf(W1, 1000) - 1), 1e-20, h=1e-25),
        1e-11,
    )


def test_forecasts():
    later = MODEL.after(20, 6)
    close(later.probability(1, 0), (W1 + 6 * ALPHA) / (W1 + W2 + 20))
    means = ref.count_rows(W1 + 2, W2 + 18, 200, alpha=ALPHA) @ np.arange(201)
    close(later.draws_to_expect([0, 1, 7.5]), np.searchsorted(means, [0, 1, 7.5]), 0)
    close(MODEL.stays_unique(20, 5), np.prod(1 - (1 - ALPHA) / (W1 + W2 + np.arange(20, 25))))
    with pytest.raises(ValueError, match="k is 7, but must be at most n"):
        MODEL.after(5, 7)
    with pytest.raises(
        ValueError, match=r"w1 is -0\.2, but must be finite and > 0, or > -alpha if w2 = 0"
    ):
        SpeciesSampling(-0.2, 1.0, 0.5)


@pytest.mark.parametrize("parameters", PARAMETERS[:3])
def test_restaurant(parameters):
    model = SpeciesSampling(*parameters)
    states = ref.restaurant(*parameters, 5)
    labels = np.asarray(model.sample_labels(jax.random.key(0), 5, (20_000,))).astype(int)
    code = {state: i for i, state in enumerate(states)}
    drawn = [code[counts[0], tuple(counts[1:])] for counts in map(np.bincount, labels)]
    assert chi_square_pvalue(drawn, list(states.values())) > 1e-4
    data = model.sample_abundances(jax.random.key(0), 5, (20_000,))
    assert (data.n_species == labels.max(axis=1)).all()
    assert (
        data.spectrum(2) == ((labels[:, :, None] == np.arange(1, 6)).sum(axis=1) == 2).sum(axis=1)
    ).all()
    assert (
        (data.missed == (labels == 0).sum(axis=1)).all() if parameters[1] else data.missed is None
    )


def test_broken_stick():
    weights = np.asarray(MODEL.sample_weights(jax.random.key(0), 3, (5000,)))
    breaks = weights / (1 - np.cumsum(weights, axis=1) + weights)
    laws = [stats.beta(W2, W1), *(stats.beta(1 - ALPHA, W1 + j * ALPHA) for j in (1, 2, 3))]
    assert (
        min(stats.kstest(b, law.cdf).pvalue for b, law in zip(breaks.T, laws, strict=True)) > 1e-4
    )
    assert (
        SpeciesSampling(-0.2, 0.0, 0.5).sample_weights(jax.random.key(0), 3, (5000,))[:, 0].max()
        == 0
    )
