"""A derivative is right, or says that there is none. It is never silently 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import close
from scipy import stats

import hbjax as hb
from hbjax import FirstSuccess, HarmonicTrials, WaitingTimes, laws

KEY = jax.random.key(0)


def differences(fn, x, step):
    return np.transpose([(fn(x + e) - fn(x - e)) / (2 * step) for e in step * np.eye(len(x))])


@pytest.mark.slow
def test_normal_quantiles_and_draws():
    z = stats.norm.ppf(0.9)
    quantile = lambda x: laws.Normal(x[0], x[1]).ppf(x[2])
    x = np.array([1.0, 2.0, 0.9])
    close(jax.jit(jax.grad(quantile))(x), [1, z, 2 / stats.norm.pdf(z)])
    close(
        jax.jit(jax.hessian(quantile))(x)[2],
        np.array([0, 1, 2 * z / stats.norm.pdf(z)]) / stats.norm.pdf(z),
        atol=1e-13,
    )
    draws = lambda x: laws.Normal(*x).sample(KEY, (3,))
    close(jax.jit(jax.jacrev(draws))(x[:2]).T, [np.ones(3), (draws(x[:2]) - 1) / 2])


def test_squared_norm_scales_with_its_terms():
    """By Euler's theorem the derivatives, weighted by the terms, add up to the value."""
    x = np.array([3.0, 0.4])
    figures = lambda x: jnp.append(laws.SquaredNorm(*x).isf(0.05), laws.SquaredNorm(*x).sample(KEY))
    close(*jax.jit(lambda x: jax.jvp(figures, (x,), (x,)))(x), 1e-9)


@pytest.mark.slow
def test_shares_of_the_broken_stick():
    missed = lambda w2: (
        hb.SpeciesSampling(2.0, w2, 0.3).sample_weights(KEY, 1, (4000,))[:, 0].mean()
    )
    close(jax.grad(missed)(1.0), 2 / 9, 0.03)  # of w2 / (2 + w2)


def test_what_has_no_derivative_raises():
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda w1: laws.MittagLeffler(w1, 1.0, 0.5).sample(KEY))(2.0)
    fit = lambda events: hb.fit(HarmonicTrials, WaitingTimes.from_counts(events, 30.0))
    lower = lambda events: fit(events).confint(method="bootstrap", key=KEY)["w1"][0]
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lower), np.array([9.0, 4, 2]))


@pytest.mark.slow
def test_derivatives_at_the_end_of_a_series():
    slope = jax.grad(lambda z, w1: FirstSuccess(w1, 2.0).pgf(z))
    # E K = 1 + w2 / (w1 - 1).
    close(jax.jit(jax.grad(slope, argnums=1))(1.0, 5.0), -2 / 16)
    discounted = jax.jit(jax.grad(FirstSuccess(5.0, 2.0).discounted_mean))
    close(discounted(0.0), -(stats.betanbinom.var(1, 5, 2) + 1.5 * 0.5) / 2)


def test_derivatives_on_an_edge():
    close(jax.jit(jax.grad(lambda rate: laws.Poisson(rate).pmf(1)))(0.0), 1, 1e-9)
    # The density of Z**2 + b Y**2 is that of Z**2 shifted by b, to first order.
    close(jax.jit(jax.grad(lambda b: laws.SquaredNorm(1.0, b).logpdf(2.0)))(0.0), 1 / 4 + 1 / 2)


@pytest.mark.slow
def test_derivatives_in_the_power_at_1():
    def mean(power):
        return 1 + np.cumprod(1 - ref.hazards(7.0, 2.0, 10**5, power)).sum()

    expected = (mean(1 + 1e-5) - mean(1 - 1e-5)) / 2e-5
    walk = lambda power: hb.DisasterWalk(7.0, 2.0, power)
    close(jax.grad(lambda power: walk(power).excursion_length().mean())(1.0), expected, 1e-7)
    close(
        jax.grad(lambda power: walk(power).stationary().logpmf(0))(1.0), -expected / mean(1), 1e-7
    )
    assert np.isnan(jax.grad(lambda alpha: laws.MittagLeffler(2.0, 1.0, alpha).logpdf(0.5))(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("held", [None, "w2", "w"])
def test_limits_move_with_the_data(held):
    def limits(x):
        data = WaitingTimes.from_counts(x[:3], 380.0)
        fit = hb.fit(HarmonicTrials, data, fixed=held and {held: x[3] / 100})
        forecast = fit.predict(lambda model: model.w2 / (model.w + 5))
        return jnp.stack([*fit.confint()["w1"], *fit.confint()["w2"], *forecast])

    x = np.array([390.0, 160, 80, 250])
    close(jax.jit(jax.jacrev(limits))(x), differences(limits, x, 0.1), 1e-4, 1e-9)


@pytest.mark.slow
def test_an_infinite_limit_spoils_no_other_derivative():
    def lower(events):
        fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts(events, 38.0))
        return jnp.stack([fit.confint()["w1"][0], *fit.predict(lambda m: m.probability(9))[1:]])

    events = np.array([29.0, 16, 10])
    close(jax.jit(jax.jacrev(lower))(events), differences(lower, events, 0.01), 1e-4)


@pytest.mark.slow
def test_a_fit_at_a_limit():
    def rates(events):
        fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts(events, np.array([400.0, 3, 3])))
        return fit.model.probability(1)

    events = np.array([[100.0, 200, 300], [5, 0, 0], [6, 2, 1]])
    slopes = jax.jit(jax.jacrev(rates))(events)
    # The constant rate is 600 successes in 2,600 trials, to which an event at t adds 1 and t.
    close(slopes[0, 0], (2600 - 600 * np.arange(1, 4)) / 2600**2, 1e-9)
    assert np.isnan(slopes[1, 1]).all()
    assert (slopes[0, 1:] == 0).all()
    assert np.isfinite(slopes[2]).all()
