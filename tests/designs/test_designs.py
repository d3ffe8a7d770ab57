"""A design's information, its derivatives, and the data that are drawn from it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from custom_models import Learning, Linear, Reinforced, Spiked
from hypothesis import given
from hypothesis import strategies as st
from reference import chi_square_pvalue, close
from scipy import stats

import hbjax as hb
from hbjax import Design, fisher_information
from hbjax._numerics.binomial import binomial
from hbjax._numerics.random import seeds_for

KEY = jax.random.key(0)
HARMONIC = hb.HarmonicTrials(0.7, 3.8)
SPECIES = hb.SpeciesSampling(2.0, 1.0, 0.4)
WALK = hb.DisasterWalk(2.0, 3.0, 1.0)
CHAIN = Reinforced(2.0, 1.0, 0.4)


def by_trials(visits, w1=0.7, w2=3.8):
    """The harmonic information of so many trials at each index: p' p' / (p q) for each."""
    m = np.arange(len(visits))
    p = w1 / (w1 + w2 + m)
    slopes = np.stack([w2 + m, -w1 + 0 * m]) / (w1 + w2 + m) ** 2
    return slopes * (visits / (p * (1 - p))) @ slopes.T


def waiting(periods):
    return np.cumprod(np.append(1, 1 - ref.hazards(0.7, 3.8, periods - 1)))


@given(st.floats(0.5, 1e6), st.floats(3, 15), st.integers(1, 3))
def test_a_life_table(subjects, periods, cohorts):
    followed = np.clip(periods - np.arange(cohorts)[:, None] - np.arange(16), 0, 1).mean(axis=0)
    design = Design(subjects=subjects, periods=periods, cohorts=cohorts)
    close(fisher_information(HARMONIC, design), subjects * by_trials(followed * waiting(16)), 1e-9)


def test_sequences_and_endless_waits_have_the_errata_values():
    model = hb.HarmonicTrials(7 / 3, 5 / 4)
    close(fisher_information(model, Design(trials=[100, 1e6]))[:, 1, 1], [0.26021, 0.26032], 2e-5)
    covariance = np.linalg.inv(fisher_information(model, Design(subjects=1)))
    close(covariance, [[76.185, 47.435], [47.435, 35.459]], 2e-5)
    close(fisher_information(HARMONIC, Design(sequences=5, trials=9)), by_trials(np.full(9, 5)))
    assert fisher_information(hb.HarmonicTrials(1, 0), Design(trials=9.5))[1, 1] == np.inf


def test_trials_past_the_design_need_no_probability_in_float32(float32):
    m = np.arange(1, 10)
    visits = np.cumprod(np.append(1, 1 - 0.1 * m[:-1]))
    expected = np.sum(visits * m**2 / (0.1 * m * (1 - 0.1 * m)))
    close(fisher_information(Linear(0.1), Design(subjects=1, periods=9))[0, 0], expected, 1e-5)


KINDS = [
    (HARMONIC, "subjects", "periods"),
    (Spiked(0.7, 3.8, 4.0), "subjects", "periods"),
    (HARMONIC, "sequences", "trials"),
    (CHAIN, "sequences", "trials"),
    (SPECIES, "samples", "draws"),
    (WALK, "walks", "steps"),
]
each_kind = pytest.mark.parametrize(("model", "units", "length"), KINDS)


@pytest.mark.slow
@each_kind
def test_the_derivatives_are_those_of_one_more(model, units, length):
    plan = lambda n, t, **more: Design(**{units: n, length: t}, **more)
    corner = lambda design: fisher_information(model, design)[..., 1, 1]
    now, longer = corner(plan(1, [11, 12]))
    expected = [now, 5 * (longer - now)]
    close(jax.grad(lambda n, t: corner(plan(n, t)), (0, 1))(5.0, 11.0), expected, 1e-8)
    bounded = jax.grad(lambda n, t: corner(plan(n, t, longest=20)), (0, 1))
    close(jax.jit(bounded)(5.0, 11.0), expected, 1e-8)
    close(jax.tree.leaves(jax.jit(jax.grad(corner))(plan(5, 11))), expected, 1e-8)


@pytest.mark.slow
@each_kind
def test_drawn_data_show_the_expected_information(model, units, length):
    design = Design(**{units: [3, 5], length: [14, 9]})
    data = design.sample(model, KEY, (4000,))
    observed = np.asarray(hb.observed_information(model, data))
    error = observed.std(axis=0) / np.sqrt(4000)
    assert (
        np.abs(observed.mean(axis=0) - fisher_information(model, design)) <= 4 * error + 1e-9
    ).all()
    traced = jax.jit(lambda model, design: design.sample(model, KEY, (4000,)))(model, design)
    close(hb.loglik(model, traced), hb.loglik(model, data))


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (19, 0.5), (20, 0.5), (500, 0.97), (1e6, 3e-6), (1.6e7, 0.3)]
)
def test_binomial_draws(double, n, p):
    """Each of these fails a sound sampler once in a thousand."""
    with jax.enable_x64(double):
        full = lambda value: jnp.full(100_000, value, float)
        draws = jax.jit(binomial)(seeds_for(KEY, (100_000,)), full(n), full(p), full(1 - p))
    law = stats.binom(int(n), p)
    edges = np.unique([-1, *law.ppf(np.linspace(0.001, 0.999, 40)), n])
    counts = np.histogram(np.asarray(draws, float), edges + 0.5)[0]
    assert stats.chisquare(counts, 100_000 * np.diff(law.cdf(edges))).pvalue > 1e-3


def test_a_table_of_a_trillion_subjects_is_drawn_as_its_counts():
    fit = hb.fit(hb.HarmonicTrials, Design(subjects=1e12, periods=12).sample(HARMONIC, KEY))
    assert fit.data.size == 1e12
    assert abs(fit.params["w2"] - 3.8) < 4 * fit.stderr["w2"] < 1e-3


def test_cohorts_are_followed_for_ever_less():
    data = Design(subjects=7, periods=5, cohorts=3).sample(hb.HarmonicTrials(1e-9, 1.0), KEY)
    close(fisher_information(HARMONIC, data), by_trials([7, 7, 7, 5, 3] * waiting(5)))


@pytest.mark.slow
def test_subjects_who_are_followed_to_the_end():
    data = Design(subjects=20_000).sample(hb.HarmonicTrials(7 / 3, 5 / 4), KEY)
    fit = hb.fit(hb.HarmonicTrials, data)
    assert abs(fit.params["w1"] - 7 / 3) < 4 * np.sqrt(76.185 / 20_000)
    never = Design(subjects=50).sample(hb.PowerTrials(1.0, 1.0, 2.0), KEY)
    assert never.size == 50


@pytest.mark.slow
def test_a_rare_run_of_successes_is_drawn_whole():
    class Fuse(hb.CustomTrials):
        spark: hb.Unit

        def probability(self, m, k):
            return jnp.where(k > 0, 1.0, self.spark * (m == 1))

    data = Design(trials=300).sample(Fuse(0.001), KEY, (5000,))
    assert set(data.successes.tolist()) == {0, 300}
    counts = Design(trials=25).sample(Learning(-1, 0.3, -0.05), KEY, (20_000,)).successes
    assert chi_square_pvalue(counts, Learning(-1, 0.3, -0.05).count(25).pmf(np.arange(26))) > 1e-3


def test_a_bad_traced_number_spoils_only_its_own():
    def study(subjects, w1):
        model = hb.HarmonicTrials(w1, 3.8)
        design = Design(subjects=subjects, periods=4)
        return fisher_information(model, design)[:, 0, 0], design.sample(model, KEY).size

    for found in jax.jit(study)(jnp.array([9.0, -1, 9]), jnp.array([0.7, 0.7, -1])):
        assert np.isnan(found).tolist() == [False, True, True]


def test_a_design_is_a_batch_that_can_be_pickled():
    design = pickle.loads(pickle.dumps(Design(subjects=[10, 20], periods=4, cohorts=2)))
    assert repr(design[1]) == "Design(subjects=20, periods=4, cohorts=2)"


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: Design(periods=3), TypeError, r"one of Design\(subjects=.*got periods"),
        (lambda: Design(subjects=3, trials=4), TypeError, "got subjects, trials"),
        (lambda: Design(500, 12), TypeError, "its arguments need names"),
        (lambda: Design(subjects=0, periods=3), ValueError, "subjects is 0, but must be"),
        (lambda: Design(trials=[4, 0.5]), ValueError, r"trials\[1\] is 0.5, but must be"),
        (lambda: Design(subjects=9, periods=3, cohorts=4), ValueError, "the number of cohorts"),
        (lambda: Design(draws=9, longest=5), ValueError, "at most `longest`"),
        (lambda: Design(trials=9.5).sample(HARMONIC, KEY), ValueError, "whole number, to draw"),
        (lambda: Design(draws=9).sample(HARMONIC, KEY), TypeError, "no model for Abundances"),
        (lambda: Design(trials=9).sample(Learning, KEY), TypeError, "must hold parameters"),
        (lambda: hb.fit(Learning, Design(trials=9)), TypeError, "design.sample"),
        (lambda: hb.loglik(HARMONIC, Design(trials=9)), TypeError, "has no outcomes"),
        (
            lambda: jax.jit(lambda n: fisher_information(CHAIN, Design(trials=n)))(9.0),
            TypeError,
            "static bound as `longest`",
        ),
    ],
)
def test_bad_requests_are_named(use, error, message):
    with pytest.raises(error, match=message):
        use()
