"""Declaring a model of one's own, and its laws."""

import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import reference as ref
from custom_models import ByHazard, BySurvival, Cured, Linear, Spiked
from reference import chi_square_pvalue, close

import hbjax as hb
from hbjax._parametric import space_of

KEY = jax.random.key(0)


def spiked_hazards(n, w1=0.7, w2=3.8, spike=4.0):
    m = np.arange(1, n + 1)
    odds = w1 / (w2 + m - 1) * np.where(m % 12 == 0, spike, 1)
    return odds / (1 + odds)


def test_a_model_is_a_pytree_of_its_parameters_that_broadcasts():
    model = Spiked([[0.7], [1.4]], w2=3.8, spike=4)
    assert repr(Spiked(0.7, 3.8, 4)) == "Spiked(w1=0.7, w2=3.8, spike=4)"
    assert (model.batch_shape, len(jax.tree.leaves(model))) == ((2, 1), 3)
    expected = np.array([spiked_hazards(30), spiked_hazards(30, 1.4)])
    close(model.probability(np.arange(1, 31)), expected)
    close(model.log_survival(np.arange(1, 31)), np.log1p(-expected).cumsum(axis=1))
    later = pickle.loads(pickle.dumps(model.after(5).after(4)))
    assert isinstance(later, Spiked)
    close(later.probability([1, 2, 3]), expected[:, 9:12])


def test_a_child_adds_parameters_and_calls_its_parent():
    class Scaled(BySurvival):
        factor: hb.Unit
        period: int = 2

        def probability(self, m):
            return super().probability(m) * jnp.where(m % self.period == 0, self.factor, 1)

    close(Scaled(1.0, 1.0, 0.5).after(1).probability([1, 2, 3]), [1 / 6, 1 / 4, 1 / 10])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"__annotations__": {"rate": float}}, "Own.rate must be annotated as hb.Positive"),
        ({"__annotations__": {"rate": hb.Unit}, "rate": 0.5}, "has a value; to hold it"),
        ({"__annotations__": {"count": hb.Unit}}, "Own.count has a name that hbjax uses"),
        ({"__annotations__": {"aic": hb.Unit}}, "Own.aic has a name that hbjax uses"),
        ({"probability": abs, "log_survival": abs}, "not both"),
        ({"__annotations__": {"rate": hb.Unit}}, r"must define probability\(self, m\) or"),
        ({"probability": lambda self, m: 0.5}, "has no parameter"),
    ],
)
def test_a_faulty_class_is_refused(body, message):
    with pytest.raises(TypeError, match=message):
        hb.fit(type("Own", (hb.CustomTrials,), body), hb.WaitingTimes.from_times([1, 2]))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"w\[1\] is 1, but must be between 0 and 1"):
        Cured([0.5, 1], 0.5)
    with pytest.raises(TypeError, match=r"Cured\(w, alpha\): missing a required argument: 'alpha'"):
        Cured(0.5)
    with pytest.raises(ValueError, match="k is 200,000, above the limit of 131,072"):
        ByHazard(1, 1).first_success().sf(200_000)
    with pytest.raises(ValueError, match="above the limit of 16,384"):
        ByHazard(1, 1).count(20_000).pmf(3)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.probability(5),
        lambda model: model.first_success().sf(5),
        lambda model: model.count(5).mean(),
        lambda model: model.sample(KEY, 5),
        lambda model: hb.loglik(model, hb.WaitingTimes.from_times([1, 5])),
    ],
)
def test_no_probability_is_an_error_or_under_jit_nan(use):
    with pytest.raises(
        ValueError, match=r"Linear\(step=0.3\).probability\(4\) is 1.2, but must be"
    ):
        use(Linear(0.3))
    assert np.isnan(jax.jit(use)(Linear(0.3))).any()
    assert np.isfinite(use(Linear(0.15))).all()  # later trials do not matter


def test_a_rising_survival_is_an_error():
    class Wavy(hb.CustomTrials):
        depth: hb.Positive

        def log_survival(self, k):
            return -self.depth * jnp.sin(k) ** 2

    with pytest.raises(ValueError, match=r"log_survival\(3\) is -0.0199.*never rise"):
        Wavy(1.0).first_success().pmf(3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Spiked, BySurvival])
def test_chains_follow_the_hazards(kind):
    model = kind(*[[0.7, 0.7], 3.8, 4.0][: len(space_of(kind).names)]).after(3)
    hazards = (spiked_hazards(603) if kind is Spiked else ref.hazards(0.7, 3.8, 603))[3:]
    times = model.sample_success_times(KEY, 2, (10_000,))
    assert times.shape == (10_000, 2, 2)
    assert (times[..., 1] > times[..., 0])[np.isfinite(times[..., 0])].all()
    first = ref.first_success_pmf(hazards)
    assert chi_square_pvalue(times[..., 0].ravel(), first) > 1e-4
    second = model.success_time(2).pmf(np.arange(600)[:, None])[:, 0]
    assert chi_square_pvalue(times[..., 1].ravel(), np.asarray(second)) > 1e-4
    counts = model.sample(KEY, 30, (10_000,)).sum(axis=(0, 1))
    assert (np.abs(counts - 20_000 * hazards[:30]) < 4.5 * np.sqrt(20_000 * hazards[:30])).all()


@pytest.mark.slow
def test_tails_past_the_last_trial_are_right_or_nan():
    law = ByHazard([0.7, 1.02, 1.5, 2.5], 3.0).first_success()
    close(law.mean(), [np.inf, np.nan, 7.0, 3.0], 1e-4)
    close(law.sf(np.inf), [0, 0, 0, 0], 0)
    close(law.ppf(1 - 1e-5)[0], np.nan, 0)
    cured = Cured(0.3, 0.2).first_success()
    close([cured.sf(np.inf), cured.sf(1e15), cured.mean()], [0.3, 0.3, np.inf])
    close(cured.discounted_mean(0.25), 0.3 / 0.2 + 0.7 / (1 - 0.64))
    assert abs(np.isinf(cured.sample(KEY, (10_000,))).mean() - 0.3) < 0.02


@pytest.mark.parametrize(("w1", "w2", "shape"), [(0.3, 2, 1.7), (1e9, 1e10, 0.4), (0.01, 0.02, 90)])
def test_weibull_against_mpmath(w1, w2, shape):
    def sf(k):
        clock = mpmath.mpf(k) ** shape
        return mpmath.gammaprod([w2 + clock, mpmath.mpf(w1) + w2], [w2 + clock + w1, w2])

    law = hb.WeibullTrials(w1, w2, shape).first_success()
    points = [1, 2, 30, 5000, 10**6]
    with mpmath.workdps(700):
        close(law.logsf(points), [float(mpmath.log(sf(k))) for k in points], 1e-12)
        close(law.logpmf(points), [float(mpmath.log(sf(k - 1) - sf(k))) for k in points], 1e-12)


@pytest.mark.slow
def test_the_weibull_hazard_rises_and_falls_and_its_tail_is_heavy():
    hazards = hb.WeibullTrials(0.5, 10, 2.0).probability(np.arange(1, 13))
    assert np.argmax(hazards) == 3
    # With w1 = w2 = 1, P(K > k) is 1 / (1 + k**shape).
    means = hb.WeibullTrials(1, 1, [0.9, 2]).first_success().mean()
    close(means, [np.inf, (1 + np.pi / np.tanh(np.pi)) / 2], 1e-12)
    close(hb.WeibullTrials(1, 1, 2).probability(3), float(1 - Fraction(5, 10)))
