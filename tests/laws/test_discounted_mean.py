"""The discounted mean of every kind of wait, against the sum that defines it."""

import jax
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
