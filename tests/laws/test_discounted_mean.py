"""The discounted mean of every kind of wait, against the sum that defines it."""

import jax
import mpmath
import numpy as np
import pytest
import reference as ref
from custom_models import ByHazard
from law_cases import CASES
from reference import close

import hbjax as hb

RATES = np.array([0.02, 0.1, 3.0])
WAITS = [name for name, case in CASES.items() if "success" in name or "failures" in name]


def by_summation(pmf):
    staying = 1 - np.cumsum(np.pad(pmf, (0, 3000))[:3000])
    return (1 + RATES[:, None]) ** -np.arange(3000.0) @ staying


@pytest.mark.slow
@pytest.mark.parametrize("name", WAITS)
def test_every_wait(name):
    build, parameters, pmf, _ = CASES[name]
    close(build(*parameters).discounted_mean(RATES), by_summation(pmf(*parameters)), 1e-9)


@pytest.mark.slow
def test_a_wait_that_may_never_end():
    law = hb.PowerTrials(0.7, 2.0, 1.6).first_success()
    close(
        law.discounted_mean(RATES),
        by_summation(ref.first_success_pmf(ref.hazards(0.7, 2, 3000, 1.6))),
    )
    assert law.discounted_mean(0) == np.inf


@pytest.mark.slow
def test_a_table_too_short_for_the_rate_gives_nan():
    value = lambda kind, rate: kind(0.5, 2.0).first_success().discounted_mean(rate)
    slope = lambda kind: jax.grad(value, 1)(kind, 0.05)
    close(slope(ByHazard), slope(hb.HarmonicTrials))
    close(value(ByHazard, np.array([5e-4, 1e-6])), [value(hb.HarmonicTrials, 5e-4), np.nan])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 2e-5)])
@pytest.mark.parametrize("rate", [2e-5, 9e-4, 0.0139, 0.055, 30.0])
def test_the_continued_fraction_is_gausss_function(rate, dtype, tolerance):
    """The rates are about the least that their numbers of steps serve."""
    w1, w2 = np.meshgrid([1e-6, 0.02, 0.7, 3.0, 400.0], [0, 1e-6, 0.5, 9.0, 2000.0])
    w1, w2, rate = (np.asarray(x, dtype) for x in (w1, w2, rate))
    with mpmath.workdps(40):
        z = 1 / (1 + mpmath.mpf(float(rate)))
        gauss = lambda a, b: float(mpmath.hyp2f1(1, b, mpmath.mpf(a) + b, z, maxterms=10**6))
        expected = np.vectorize(gauss)(w1.astype(float), w2.astype(float))
    close(hb.FirstSuccess(w1, w2).discounted_mean(rate), expected, tolerance)


@pytest.mark.slow
def test_the_fraction_has_the_derivatives_of_the_sum():
    value = lambda x, rate: hb.FirstSuccess(*x).discounted_mean(rate)
    for x in np.array([[0.7, 3.8], [1e9, 3e10]]):
        by_sum = jax.jit(jax.hessian(value))(x, 0.01)  # a traced rate sets no number of steps
        close(jax.jit(jax.hessian(lambda x: value(x, 0.01)))(x), by_sum, 1e-7)


def by_products(w1, w2, power, offset, rate):
    """Term by term, in extended precision."""
    t = np.arange(45 / np.log1p(rate) + 1, dtype=np.longdouble)
    with np.errstate(divide="ignore"):
        hazards = np.log1p(w1 / (w2 + (offset + t) ** power))
    return float(np.exp(-np.cumsum(np.append(0, hazards[:-1])) - np.log1p(rate) * t).sum())


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize(("offset", "rate"), [(0, 0.01), (37, 3.0), (0, 1e-3)])
def test_power_trials_add_up_their_hazards_once(offset, rate, dtype, tolerance):
    grid = np.meshgrid([1e-6, 0.7, 400], [0, 0.5, 2000, 1e9], [0.01, 0.9, 1.7, 4, 128])
    turning_late = [[1e9], [1e12], [4]]
    parameters = np.hstack([np.reshape(grid, (3, -1)), turning_late]).astype(dtype)
    expected = [by_products(*member, offset, rate) for member in parameters.T.astype(float)]
    law = hb.PowerTrials(*parameters).after(offset).first_success()
    close(law.discounted_mean(rate), expected, tolerance)


def test_the_slope_of_a_power_wait_on_the_edge():
    """At w2 = 0, P(K > t) grows as w2 / w1 times its value after the first trial."""
    value = lambda w2: hb.PowerTrials(0.7, w2, 0.9).first_success().discounted_mean(0.05)
    close(jax.grad(value)(0.0), by_products(0.7, 0.0, 0.9, 1, 0.05) / 0.7 / 1.05, 1e-12)


@pytest.mark.parametrize("model", [hb.PowerTrials, hb.WeibullTrials])
@pytest.mark.usefixtures("compilations")
def test_a_positive_rate_takes_no_undiscounted_mean(model, monkeypatch):
    law = model(0.7, 3.8, 1.0).first_success()
    monkeypatch.setattr(type(law), "_factorial_moment", None)
    expected = mpmath.hyp2f1(1, 3.8, 4.5, 1 / 1.01)
    close(law.discounted_mean(0.01), float(expected), 1e-12)
