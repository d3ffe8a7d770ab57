"""Forecasts of waiting times."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close, hazards, simulated_survivors
from scipy import stats

import hbjax as hb
from hbjax import Basis, WaitingTimes

HIGH_END = np.array([1000, 869, 743, 653, 593, 551, 517, 491, 468, 445, 427, 409, 394])
PERIODS = np.array([0, 1, 3, 7, 8, 12, 24, 100, 10**4, 10**12])
slow = pytest.mark.slow


def figures(data, horizon=PERIODS, **options):
    return np.array(list(hb.forecast(data, horizon, **options)))


def test_observed_periods_have_their_share_and_wilsons_limits():
    result = hb.forecast(WaitingTimes.from_survivors(HIGH_END[:8]), PERIODS)
    assert result.status.tolist() == [Basis.OBSERVED] * 4 + [Basis.EXTRAPOLATED] * 6
    close([x[0] for x in result], 1)
    for i in (1, 2, 3):
        left = HIGH_END[PERIODS[i]]
        limits = stats.binomtest(left, 1000).proportion_ci(method="wilsoncc")
        close([x[i] for x in result], [left / 1000, *limits])
    assert result.lower[5] < HIGH_END[12] / 1000 < result.upper[5]


@pytest.mark.parametrize("weights", [(0.67, 3.8), (0.3, 0.5), (3, 4.3), (1e9, 9e9)])
def test_a_vast_harmonic_cohort_is_continued_as_its_model(weights):
    curve = np.append(1, np.cumprod(1 - hazards(*weights, 100)))
    estimate = figures(WaitingTimes.from_survivors(1e14 * curve[:8]))[0]
    close(estimate[:8], curve[PERIODS[:8]], 1e-6)


def test_early_periods_do_not_mislead():
    """A free first period loses half the customers, and then the hazard is harmonic."""
    curve = np.append(1, np.cumprod(1 - np.append(0.5, hazards(1, 9, 100)[1:])))
    data = WaitingTimes.from_survivors(1e4 * curve[:25])
    estimate, lower, upper = hb.forecast(data, 72)
    assert abs(estimate - curve[72]) < 0.003
    assert lower < curve[72] < upper


def assert_orderly(found, slack):
    estimate, lower, upper = found
    assert np.all((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= 1))
    assert np.all(np.diff(found, axis=1) <= slack * found[:, :-1] + 1e-37)


COUNTS = st.lists(st.sampled_from([0, 0, 1, 2, 5, 40, 1e3, 1e7, 0.01]), min_size=7, max_size=7)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
@given(events=COUNTS, censored=COUNTS)
def test_any_table_gives_monotone_shares_or_says_why_not(dtype, events, censored):
    result = hb.forecast(WaitingTimes.from_counts(dtype(events), dtype(censored)), PERIODS)
    found = np.array(list(result))
    known = np.asarray(result.status) != Basis.UNKNOWN
    assert found.dtype == dtype
    assert np.isnan(found[:, ~known]).all()
    assert_orderly(found[:, known], 100 * np.finfo(dtype).eps)
    assert known.all() or not any(events) or not any(events[1:] + censored[1:])


@slow
def test_censored_weighted_and_late_times_have_the_product_limit_share():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 5, 300) * rng.integers(0, 2, 300)
    times = entry + rng.geometric(0.004, 300)
    lost = rng.random(300) < 0.3
    weights = rng.random(300) + 0.1
    periods = np.arange(1, times.max() + 1)
    at_risk = ((entry < periods[:, None]) & (periods[:, None] <= times)) @ weights
    events = (periods[:, None] == times) @ (weights * ~lost)
    build = lambda w: WaitingTimes.from_times(times, censored=lost, weights=w, entry=entry)
    found = figures(build(weights), periods)
    good = np.maximum.accumulate(at_risk[::-1])[::-1] >= 25
    close(found[0, good], np.cumprod(1 - events / at_risk)[good], 1e-9)
    assert_orderly(found, 1e-12)
    curve = stats.ecdf(stats.CensoredData.right_censored(times, lost)).sf.evaluate(periods)
    close(figures(WaitingTimes.from_times(times, censored=lost), periods)[0, good], curve[good])
    whole = stats.ecdf(times).sf.evaluate(periods)  # with nobody censored, every period is good
    close(figures(WaitingTimes.from_times(times), periods)[0], whole, 1e-9, 1e-14)
    traced = jax.jit(lambda w: hb.forecast(build(w), PERIODS))(weights)
    close(list(traced), figures(build(weights)), 1e-7)


@slow
def test_tables_rows_and_pools_of_the_same_subjects_agree():
    events = np.array([30, 0, 12, 0, 0, 7, 3, 0])
    lost = np.array([4, 0, 0, 9, 0, 0, 2, 25])
    table = figures(WaitingTimes.from_counts(events, lost))
    times = np.tile(np.arange(1, 9), 2)
    flags = np.repeat([False, True], 8)
    rows = WaitingTimes.from_times(times, censored=flags, weights=np.append(events, lost))
    close(figures(rows), table, 1e-9)
    parts = WaitingTimes.from_counts([events / 4, 3 * events / 4], [lost / 2, lost / 2])
    close(figures(parts.pool()), table, 1e-9)
    close(figures(WaitingTimes.from_counts(np.pad(events, (0, 3)), np.pad(lost, (0, 3)))), table)


@slow
def test_statuses_of_a_batch_whose_members_disturb_no_other():
    nan = np.nan
    spiked = np.cumprod([1e4, *np.tile([0.95, 0.95, 0.7], 3)][:8])
    rows = {
        Basis.EXTRAPOLATED: [HIGH_END[:8]],
        Basis.THIN: [[20, 18, 17, 17, 16, 16, 16, 15], [900, 700, 600, *[nan] * 5]],
        Basis.UNEVEN: [spiked],
        Basis.UNKNOWN: [[50] * 8, [0] * 8, [90, 70, *[nan] * 6], [9, 12, 3, 3, 3, 3, 3, 3]],
    }
    active = np.array([row for group in rows.values() for row in group], float)
    result = jax.jit(lambda x: hb.forecast(WaitingTimes.from_survivors(x), [1, 20]))(active)
    assert result.status[1].tolist() == [basis for basis, group in rows.items() for _ in group]
    close(result.estimate[0, 4:], [1, nan, 7 / 9, nan])
    close(np.array(list(result))[..., 0], figures(WaitingTimes.from_survivors(active[0]), [1, 20]))
    assert "UNKNOWN (6 of 16): The data cannot tell" in result.summary()


@slow
def test_a_period_that_nobody_was_seen_in_calls_for_the_plain_fit():
    times = 3 + np.asarray(hb.FirstSuccess(1.0, 6.0).sample(jax.random.key(0), (2, 2000)))
    entry = np.array([[3], [0]]) + 0 * times
    data = WaitingTimes.from_times(np.minimum(times, 12), censored=times > 12, entry=entry)
    result = hb.forecast(data, [2, 24])
    assert result.status[:, 0].tolist() == [Basis.PLAIN_FIT] * 2
    assert result.status[0, 1] == Basis.OBSERVED
    fit = hb.fit(hb.HarmonicTrials, data)
    plain = fit.predict(lambda model: model.first_success().sf(np.array([[2], [24]])))
    close(np.array(list(result))[..., 0], np.array(plain)[..., 0])
    value = hb.lifetime_value(data, 2, 0.1)
    close(value.estimate[0], 2 * fit.model.first_success().discounted_mean(0.1)[0])
    # Those still active are past the gap, so their future needs no such model.
    assert hb.subscribers(data, 1).status[0, 0] == Basis.EXTRAPOLATED


@slow
@pytest.mark.parametrize("weights", [(0.67, 3.8), (0.7, 1.2), (3, 4.3), (2, 20), (1e5, 9e5)])
def test_limits_cover_simulated_cohorts(weights):
    truth = np.cumprod(1 - hazards(*weights, 48))[[5, 12, 23, 47]]
    for size in (40, 300, 10_000):
        active = simulated_survivors(hazards(*weights, 12), size, 4000)
        estimate, lower, upper = figures(WaitingTimes.from_survivors(active), [6, 13, 24, 48])
        assert np.mean((truth >= lower.T) & (truth <= upper.T), axis=0).min() >= 0.92, size
        # In a large sample the model's own error dominates, and a tiny share's limits are lopsided.
        if size <= 300:
            needed = 1.96 * np.sqrt(np.nanmean((estimate.T - truth) ** 2, axis=0))
            widths = np.nanmean(upper - lower, axis=1) / 2
            assert np.all((widths < 1.5 * needed)[truth > 0.05]), size


@slow
def test_gradients_agree_with_differences():
    def of_events(events):
        return jax.numpy.stack(list(hb.forecast(WaitingTimes.from_counts(events, 300.0), 20)))

    for events in (np.array([90.0, 52, 41, 22, 19]), np.array([9.0, 5, 6, 2, 1])):
        steps = 1e-4 * np.eye(5)
        differences = [(of_events(events + h) - of_events(events - h)) / 2e-4 for h in steps]
        close(jax.jacrev(of_events)(events).T, differences, 1e-5, 1e-10)


@slow
def test_ragged_sharded_and_mapped_batches_give_each_members_forecast():
    active = simulated_survivors(hazards(1, 4, 7), 200, 8).astype(float)
    expected = figures(WaitingTimes.from_survivors(active), [3, 20])
    mapped = jax.vmap(lambda row: hb.forecast(WaitingTimes.from_survivors(row), [3, 20]).upper)
    close(mapped(active).T, expected[2])
    spec = jax.NamedSharding(jax.make_mesh((4,), ("x",)), jax.sharding.PartitionSpec("x"))
    sharded = hb.forecast(WaitingTimes.from_survivors(jax.device_put(active, spec)), [3, 20])
    close(list(sharded), expected)
    assert len(sharded.estimate.sharding.device_set) == 4
    times = np.append(np.arange(1, 3001), np.tile([1, 2, 4], 1000))
    groups = np.append(np.zeros(3000, int), np.repeat(np.arange(1, 1001), 3))
    ragged = WaitingTimes.from_times(times, by=groups)
    close(hb.forecast(ragged, [1, 2]).estimate[:, :2], [[2999 / 3000, 2 / 3], [2998 / 3000, 1 / 3]])
    assert hb.forecast(ragged[:0], [1, 2]).estimate.shape == (2, 0)


@slow
def test_the_report_and_the_frame():
    data = hb.datasets.retention(years=7).with_labels(["<b>", "a\x1bb"])
    result = pickle.loads(pickle.dumps(hb.forecast(data, [7, 12], 0.9)))
    assert "with 90% limits" in repr(result)
    assert "a\\x1bb             7     49.1%" in result.summary()
    assert "&lt;b&gt;" in result._repr_html_()
    table = result.to_frame()
    assert table.index.tolist() == ["<b>", "<b>", "a\x1bb", "a\x1bb"]
    close(table[["horizon", "estimate"]].iloc[[0, 2]], [[7, 0.241], [7, 0.491]])
    assert table["status"].tolist() == ["OBSERVED", "EXTRAPOLATED"] * 2
    assert "first 40 of 200 rows" in hb.forecast(data, np.arange(100)).summary()


def test_bad_arguments_are_named():
    data = hb.datasets.retention()
    with pytest.raises(ValueError, match=r"horizon\[1\] is 2.5, but must be a whole number"):
        hb.forecast(data, [1, 2.5])
    with pytest.raises(ValueError, match="level is 95"):
        hb.forecast(data, 3, 95)
    with pytest.raises(TypeError, match=r"not Sequences\. Fit them"):
        hb.forecast(hb.datasets.record_warm_years(), 3)
    with pytest.raises(TypeError, match="not list"):
        hb.forecast([100, 80], 3)
    with pytest.raises(ValueError, match=r"discount is 0, .* often infinite"):
        hb.lifetime_value(data, 10, 0)
    with pytest.raises(ValueError, match=r"price has shape \(3,\)"):
        hb.base_value(data, [1, 2, 3], 0.1)
    with pytest.raises(ValueError, match="hidden is 3"):
        hb.backtest(data, 3)
