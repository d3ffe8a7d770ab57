"""Values and subscribers are sums over the forecast, and their limits cover."""

import numpy as np
import pytest
from reference import close, hazards, simulated_survivors

import hbjax as hb

pytestmark = pytest.mark.slow

NAN = np.nan
TRIANGLE = np.array(
    [[900, 700, 590, 520, 470], [800, 630, 520, NAN, NAN], [750, 580, *[NAN] * 3], [99, *[NAN] * 4]]
)
ACTIVE = {4: 470, 2: 520, 1: 580, 0: 99}


def value_at(curve, age, rate):
    return curve[age:] @ (1 + rate) ** -np.arange(len(curve) - age) / curve[age]


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 2e-5)])
def test_sums_over_the_forecast_with_the_newest_cohort(dtype, rtol):
    data = hb.WaitingTimes.from_survivors(TRIANGLE.astype(dtype)).pool()
    curve = np.asarray(hb.forecast(data, np.arange(4000)).estimate, float)
    rates = np.array([0.01, 0.3])
    expected = [30 * value_at(curve, 0, rate) for rate in rates]
    close(hb.lifetime_value(data, 30, rates).estimate, expected, rtol)
    expected = [sum(n * value_at(curve, age, rate) for age, n in ACTIVE.items()) for rate in rates]
    close(hb.base_value(data, 1, rates).estimate, expected, rtol)
    expected = sum(n * curve[age + 1 : age + 7] / curve[age] for age, n in ACTIVE.items())
    close(hb.subscribers(data, 6).estimate, expected, rtol)


def test_times_far_apart():
    data = hb.WaitingTimes.from_times([3, 40, 40, 500, 900], censored=[0, 0, 1, 0, 1])
    curve = np.asarray(hb.forecast(data, np.arange(20_000)).estimate)
    close(hb.lifetime_value(data, 1, 0.002).estimate, value_at(curve, 0, 0.002), 1e-9)
    expected = value_at(curve, 40, 0.002) + value_at(curve, 900, 0.002)
    close(hb.base_value(data, 1, 0.002).estimate, expected, 1e-9)


def test_nobody_left_nobody_leaving_and_no_data():
    data = hb.WaitingTimes.from_survivors([[50, 0, 0], [50, 50, 50], [0, 0, 0]])
    value = hb.lifetime_value(data, 10, 0.1)
    close(value.estimate, [10, NAN, NAN])
    assert value.lower[0] == 10 < value.upper[0]
    close(list(hb.base_value(data, 10, 0.1)), [[0, NAN, NAN]] * 3)
    close(hb.subscribers(data, 1).upper, [[0, NAN, NAN]])


@pytest.mark.parametrize("weights", [(0.67, 3.8), (0.7, 1.2), (2, 20)])
@pytest.mark.parametrize("size", [40, 2000])
def test_limits_cover_simulated_cohorts(weights, size):
    curve = np.append(1, np.cumprod(1 - hazards(*weights, 2000)))
    active = simulated_survivors(hazards(*weights, 20), size, 2000)
    data = hb.WaitingTimes.from_survivors(active[:, :9])

    def cover(found, truth):
        """The margins must also be under twice those that the errors call for."""
        estimate, lower, upper = map(np.asarray, found)
        needed = 1.96 * np.sqrt(np.nanmean((estimate - truth) ** 2, axis=-1))
        assert np.all(np.nanmean(upper - lower, axis=-1) / 2 < 2 * needed)
        return np.mean((lower <= truth) & (truth <= upper), axis=-1)

    assert cover(hb.lifetime_value(data, 1, 0.05), value_at(curve, 0, 0.05)) >= 0.92
    # After the last date, churn moves as much as that of a base usually does.
    rng = np.random.default_rng(1)
    coming = hazards(*weights, 2000)[8:] * np.exp(rng.normal(0, 0.25, (2000, 1)))
    for period in range(12):
        active[:, 9 + period] = rng.binomial(
            active[:, 8 + period].astype(int), 1 - coming[:, period]
        )
    worth = 1 + np.cumprod((1 - coming) / 1.05, axis=1).sum(axis=1)
    assert cover(hb.base_value(data, 1, 0.05), active[:, 8] * worth) >= 0.92
    staying = hb.subscribers(data, 12)
    assert cover(staying, active[:, 9:].T).min() >= 0.92
    assert np.all(np.diff(list(staying), axis=1) <= 0)
    assert np.all(staying.upper[0] <= active[:, 8])
