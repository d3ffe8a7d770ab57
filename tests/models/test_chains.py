"""Chains of a user's, against the species model and a direct recursion."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from custom_models import Debugging, Learning, Reinforced, Spiked
from hypothesis import given
from hypothesis import strategies as st
from reference import chi_square_pvalue, close, recursion_rows
from scipy import stats
from scipy.special import expit

import hbjax as hb

KEY = jax.random.key(0)
LEARNING = Learning(-1.0, 0.3, -0.05)


def learning(m, k, level=-1.0, gain=0.3, drift=-0.05):
    return expit(level + gain * k + drift * (m - 1 - k))


def test_a_default_for_the_successes_does_not_hide_them():
    class Section8(hb.CustomTrials):
        w1: hb.Positive
        w2: hb.Positive
        alpha: hb.Unit

        def probability(self, m, k=0):
            return (self.w1 + self.alpha * k) / (self.w1 + self.w2 + m - 1)

    model = Section8(2, 1, 0.8)
    # E S_n = (w1 / alpha) ([w + alpha]_n / [w]_n - 1), which is 40.89.
    close(model.count(100).mean(), 2.5 * (np.prod(1 + 0.8 / (3 + np.arange(100))) - 1))
    close([model.probability(3), model.probability(3, 2)], [2 / 5, 3.6 / 5])
    # With that default it is also a model of the first success, which is harmonic.
    waits = hb.WaitingTimes.from_times([1, 2])
    close(hb.loglik(model, waits), np.log(2 / 3 * 1 / 3 * 2 / 4))
    close([hb.forecast(model, 2).estimate, model.after(1).probability(1)], [1 / 6, 1 / 2])


LAWS = {
    "pmf": lambda m: m.count(300).logpmf(np.arange(301)),
    "tails": lambda m: m.count([[5], [300]]).logsf(np.arange(5)),
    "quantiles": lambda m: m.count(300).ppf([0.01, 0.5, 0.99]),
    "moments": lambda m: [m.count(300).mean(), m.count(300).var(), m.count(9).factorial_moment(3)],
    "means": lambda m: m.after(9, [0, 4]).count([[0], [7], [300]]).mean(),
    "pgf": lambda m: m.count(40).pgf([-0.5, 0.3, 2.0]),
    "first success": lambda m: m.first_success().sf([1, 10, 1000]),
    "success time": lambda m: m.success_time([[2], [7]]).logpmf(np.arange(7, 200)),
    "failures": lambda m: m.failures_before(4).cdf([0, 3, 50]),
    "after": lambda m: m.after(20, [3, 11]).after(5, 2).count(30).pmf(4),
    "next time": lambda m: m.next_success_time(3, 7).pmf(np.arange(8, 30)),
    "next failures": lambda m: m.next_failures_before(3, 4).sf(9),
    "tables": lambda m: [m.count_table(9), m.success_time_table(9, 9), m.transition_matrix(5, 9)],
}


@pytest.mark.parametrize("name", LAWS)
def test_section_8_has_the_laws_of_the_species_model(name):
    close(LAWS[name](Reinforced(2, 1, 0.8)), LAWS[name](hb.SpeciesSampling(2, 1, 0.8)), 1e-10)


@given(st.floats(-3, 3), st.floats(-0.5, 0.5), st.floats(-0.3, 0.3), st.integers(0, 16))
def test_a_count_follows_the_direct_recursion(level, gain, drift, n):
    row = recursion_rows(lambda m, k: learning(m, k, level, gain, drift), n)[n]
    law = Learning(level, gain, drift).count(n)
    close(law.pmf(np.arange(17)), np.pad(row, (0, 16 - n)), 1e-9)
    close(law.mean(), row @ np.arange(n + 1), 1e-9)


def test_polyas_urn_is_scipys_beta_binomial():
    class Urn(hb.CustomTrials):
        red: hb.Positive
        blue: hb.Positive

        def probability(self, m, successes):
            return (self.red + successes) / (self.red + self.blue + m - 1)

    k = np.arange(61)
    close(Urn(2.5, 4).count(60).pmf(k), stats.betabinom(60, 2.5, 4).pmf(k))
    close(Urn(2.5, 4).failures_before(3).pmf(k), stats.betanbinom(3, 2.5, 4).pmf(k))


def test_states_that_cannot_occur_need_no_probability():
    chance = lambda rate: lambda m, k: rate * np.maximum(4 - k, 0) / 4
    model = Debugging(0.3)
    row = recursion_rows(chance(0.3), 20)[20]
    close(model.count(20).pmf(np.arange(21)), row)
    close(model.count(20).mean(), 4 * (1 - (1 - 0.3 / 4) ** 20))
    assert model.success_time(6).pmf(9) == 0
    assert model.sample(KEY, 300, (50,)).sum(axis=1).max() == 4
    mean = jax.grad(lambda model: model.count(20).mean())(model).rate
    close(mean, 20 * (1 - 0.3 / 4) ** 19)
    up, down = (recursion_rows(chance(0.3 + h), 20)[20, 3] for h in (1e-6, -1e-6))
    close(jax.grad(lambda model: model.count(20).pmf(3))(model).rate, (up - down) / 2e-6, 1e-7)


class Runaway(hb.CustomTrials):
    step: hb.Positive

    def probability(self, m, k):
        return self.step * (1 + k)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.count(9).pmf(9),
        lambda model: model.count(9).mean(),
        lambda model: model.success_time(5).pmf(7),
        lambda model: model.sample(KEY, 60),
        lambda model: hb.loglik(model, hb.Sequences.from_outcomes([1, 1, 1, 0, 1])),
    ],
)
def test_no_probability_in_a_state_that_occurs_is_an_error_or_under_jit_nan(use):
    with pytest.raises(ValueError, match=r"Runaway\(step=0.3\).probability\(4, 3\) is 1.2, but"):
        use(Runaway(0.3))
    assert np.isnan(jax.jit(use)(Runaway(0.3))).any()


@pytest.mark.slow
def test_draws_follow_the_recursion():
    rows = recursion_rows(learning, 25)
    pmf = rows[25]
    assert chi_square_pvalue(LEARNING.count(25).sample(KEY, (20_000,)), pmf) > 1e-3
    assert chi_square_pvalue(LEARNING.sample(KEY, 25, (20_000,)).sum(axis=1), pmf) > 1e-3
    times = np.asarray(LEARNING.sample_success_times(KEY, 26, (20_000,)))
    assert chi_square_pvalue((times <= 25).sum(axis=1), pmf) > 1e-3
    third = np.asarray(LEARNING.success_time(3).sample(KEY, (20_000,)))
    close(np.mean(third <= 25), rows[25, 3:].sum(), atol=0.01)


def test_under_jit_vmap_and_grad():
    mean = lambda gain: Learning(-1.0, gain, -0.05).after(4, 1).count(12).mean()

    def direct(gain):
        return recursion_rows(lambda m, k: learning(m + 4, k + 1, gain=gain), 12)[12] @ np.arange(
            13
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(jnp.array([0.1, 0.3]))
    close(values, [direct(0.1), direct(0.3)])
    close(slopes[1], (direct(0.3 + 1e-6) - direct(0.3 - 1e-6)) / 2e-6, 1e-7)


def test_float32(float32):
    row = recursion_rows(lambda m, k: (2 + 0.8 * k) / (2 + m), 1000)[1000]
    law = Reinforced(2, 1, 0.8).count(1000)
    close(law.mean(), row @ np.arange(1001), 1e-5)
    close(law.pmf([100, 300, 500]), row[[100, 300, 500]], 5e-4)


def test_a_chain_that_has_gone_on_is_stored(tmp_path):
    later = LEARNING.after(7, 3)
    hb.save(later, tmp_path / "model.hbjax")
    for copy in (pickle.loads(pickle.dumps(later)), hb.load(tmp_path / "model.hbjax")):
        close(copy.probability(2, 1), learning(9, 4))


def test_a_child_calls_its_parent():
    class Tired(Spiked):
        fatigue: hb.Unit

        def probability(self, m, k):
            return super().probability(m) * self.fatigue**k

    close(Tired(1, 1, 2, 0.5).after(2, 1).probability(2, 1), 1 / 5 / 4)


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: LEARNING.after(3), TypeError, "is a chain, so after also needs k"),
        (lambda: LEARNING.probability(3), TypeError, "so probability also needs k"),
        (lambda: LEARNING.probability(3, 3), ValueError, "k is 3, but must be less than m"),
        (lambda: LEARNING.after(3, 4), ValueError, "k is 4, but must be at most n"),
        (lambda: Spiked(1, 1, 2).after(3, 1), TypeError, "independent, so after takes no k"),
        (lambda: LEARNING.count(20_000).mean(), ValueError, "above the limit of 16,384"),
        (lambda: hb.regress([1, 2], [[1], [0]], model=Learning), TypeError, "no chain"),
        (lambda: hb.lifetime_value(LEARNING, 1, 0.1), TypeError, "needs WaitingTimes"),
    ],
)
def test_bad_requests_are_named(use, error, message):
    with pytest.raises(error, match=message):
        use()
