"""The oldest ages of a log count by their evidence, and no guess is taken as known."""

import io

import numpy as np
import pandas as pd
import pytest
from reference import close, hazards
from scipy import stats

import hbjax as hb
from hbjax import WaitingTimes

pytestmark = pytest.mark.slow

CURVE = np.append(1, np.cumprod(1 - hazards(0.7, 8, 4000)))
BIG = [10000, 9195, 8532, 7974]


def value_at(curve, age, rate):
    return curve[age:] @ (1 + rate) ** -np.arange(len(curve) - age) / curve[age]


def pooled(*cohorts):
    width = max(map(len, cohorts))
    return WaitingTimes.from_survivors([[*x, *[np.nan] * (width - len(x))] for x in cohorts]).pool()


@pytest.mark.parametrize(
    "oldest", [[1, 1, 1, 1, 0], [1] * 5, [10, 9, 8, 8, 8], [3, 3, 3, 3, 3, 3, 0], [1] * 60]
)
def test_a_few_old_subjects_do_not_decide(oldest):
    data = pooled(oldest, BIG)
    value = hb.lifetime_value(data, 20, 0.01)
    staying = hb.subscribers(data, 1)
    close(value.estimate, 20 * value_at(CURVE, 0, 0.01), 0.02)
    assert value.lower < 20 * value_at(CURVE, 0, 0.01) < value.upper
    close(staying.estimate, BIG[-1] * CURVE[4] / CURVE[3] + oldest[-1], 1e-3)
    calm = (staying.start - staying.estimate[0]) * -np.expm1(-0.49)  # the calendar's part
    rest = np.sqrt((staying.upper[0] - staying.estimate[0]) ** 2 - calm**2)
    assert 40 < rest < 150  # chance alone gives 42
    size = BIG[0] + oldest[0]
    left = BIG[3] + oldest[3]
    limits = stats.binomtest(left, size).proportion_ci(method="wilsoncc")
    close(list(hb.forecast(data, 3)), [left / size, *limits])
    assert hb.forecast(data, [3, 4]).basis.tolist() == ["OBSERVED", "EXTRAPOLATED"]


def test_no_account_of_a_steady_log_moves_the_value_much():
    rng = np.random.default_rng(0)
    followed = np.append(rng.integers(1, 25, 6000), [27, 30])
    times = np.append(rng.geometric(rng.beta(0.7, 8, 6000).clip(1e-9)), [99, 99])
    logs = np.tile(times, (9, 1))
    oldest = np.argsort(np.minimum(times, followed) + (times > followed))[-8:]
    logs[np.arange(1, 9), oldest] = followed[oldest]  # in each, another of them leaves at last
    data = WaitingTimes.from_times(np.minimum(logs, followed), censored=logs > followed)
    values = hb.lifetime_value(data, 20, 0.01).estimate
    close(values[1:], np.full(8, values[0]), 0.02)


def test_an_old_cohort_that_shows_something_is_believed():
    """Half of 40 leave at a renewal, which is far past what the large cohort has seen."""
    found = hb.forecast(pooled([40] * 12 + [20], BIG), [11, 12])
    close(found.estimate[1] / found.estimate[0], 0.5)


def test_one_subject_is_as_unsure_in_rows_as_in_a_table():
    rows = hb.forecast(WaitingTimes.from_times([5], censored=True), [1, 3, 5])
    close(rows.lower, [stats.binomtest(1, 1).proportion_ci(method="wilsoncc").low] * 3)


def test_an_age_with_no_leaver_is_not_certain():
    """None of 60 left at age 4, so up to 6% of those who reach it may."""
    _, lower, _ = hb.subscribers(pooled([66, 64, 62, 60, 60], BIG), 1)
    close(1 - lower / (BIG[-1] + 60), stats.binomtest(0, 60).proportion_ci().high, 0.05)
    times = [1, 2, 3, 3, 9]
    counts = [807, 665, 560, BIG[-1], 60]
    rows = WaitingTimes.from_times(times, censored=[0, 0, 0, 1, 1], weights=counts)
    close(hb.subscribers(rows, 1).lower, lower, 2e-3)


@pytest.mark.parametrize(
    ("sizes", "widest"),
    [([3, 5] + [1000] * 10, 1.6), ([10] * 6 + [100] * 6, 1.3), ([5] * 12, 1.4)],
)
@pytest.mark.parametrize("weights", [(0.7, 8), (0.67, 3.8)])
def test_limits_cover_and_are_no_wider_than_they_must_be(weights, sizes, widest):
    """`widest` bounds the mean margin, over that of 1.96 root mean square errors."""
    rng = np.random.default_rng(0)
    hazard = hazards(*weights, 2000)
    curve = np.append(1, np.cumprod(1 - hazard))
    ages = np.arange(12, 0, -1)
    active = [np.tile(sizes, (1000, 1))]
    # After the last date, churn moves as much as that of a base usually does.
    moved = np.exp(rng.normal(0, 0.25, (1000, 1)))
    for age, chance in enumerate(hazard[:18], 1):
        active.append(rng.binomial(active[-1], 1 - chance * np.where(age > ages, moved, 1)))
    active = np.stack(active, axis=-1)
    seen = np.where(np.arange(13) <= ages[:, None], active[..., :13], np.nan)
    data = WaitingTimes.from_survivors(seen).pool()
    later = lambda ahead: active[:, np.arange(12), ages + ahead]
    worth = [1 + np.cumprod((1 - moved * hazard[age:]) / 1.02, axis=1).sum(axis=1) for age in ages]
    staying = hb.subscribers(data, 6)
    answers = [
        (hb.lifetime_value(data, 1, 0.02), value_at(curve, 0, 0.02)),
        (hb.base_value(data, 1, 0.02), np.sum(later(0).T * worth, axis=0)),
        (hb.forecast(data, 36), curve[36]),
        ([x[0] for x in staying], later(1).sum(axis=1)),
        ([x[5] for x in staying], later(6).sum(axis=1)),
    ]
    for found, truth in answers:
        estimate, lower, upper = map(np.asarray, found)
        assert np.mean((lower <= truth) & (truth <= upper)) >= 0.93
        assert np.mean(upper - lower) / 2 < widest * 1.96 * np.sqrt(
            np.mean((estimate - truth) ** 2)
        )


def test_in_a_vast_sample_only_the_models_error_is_left():
    """A constant rate, whose logarithm may drift by 10%, and whose slope adds a little."""
    estimate, lower, upper = hb.forecast(pooled(1e12 * 0.999 ** np.arange(101)), 101)
    hazard = lambda share: -np.log(share / 0.999**100)
    close(hazard(estimate), -np.log(0.999), 1e-3)
    margins = np.log([hazard(lower) / hazard(estimate), hazard(estimate) / hazard(upper)])
    assert np.all((margins > 0.196) & (margins < 0.21))


def test_those_who_left_in_an_unfinished_period_are_not_active():
    starts = ["2024-01-01"] * 20 + ["2025-06-20"] * 103
    ends = [None] * 7 + ["2024-03-05"] * 6 + ["2024-09-05"] * 7 + ["2025-06-25"] * 100
    ends += ["2025-06-30", "2025-07-01", None]  # the last two are active on the last day
    text = pd.DataFrame({"start": starts, "end": ends}).to_csv(index=False)
    for data in (
        WaitingTimes.from_dates(starts, ends, until="2025-06-30"),
        WaitingTimes.from_dates(starts, ends, until="2025-06-30", by=["a"] * 123)["a"],
        hb.read(io.StringIO(text), "times", until="2025-06-30"),
    ):
        assert hb.base_value(data, 1, 0, horizon=1).estimate == 9
        assert hb.subscribers(data, 1).upper[0] <= 9
    assert hb.subscribers(hb.fit(hb.HarmonicTrials, data), 1).upper[0] <= 9


@pytest.mark.parametrize("weights", [(3, 30), (0.7, 1.2), (1e6, 5e7)])
def test_a_guess_inside_a_span_follows_the_spans_and_is_not_certain(weights):
    curve = np.append(1, np.cumprod(1 - hazards(*weights, 4000)))
    periods = np.array([0, 30, 60, 90])
    data = WaitingTimes.from_survivors(1e4 * curve[periods], periods=periods)
    estimate, lower, upper = hb.lifetime_value(data, 1, 0.01)
    close(estimate, value_at(curve, 0, 0.01), 0.03)
    assert lower < value_at(curve, 0, 0.01) < upper
    found = hb.forecast(data, [10, 30])
    close(found.estimate, curve[[10, 30]], 0.03)
    widths = np.log(found.upper / found.lower)
    assert widths[0] > 2 * widths[1]
    assert hb.lifetime_value(data, 1, 0, horizon=12).basis == "INTERPOLATED"
