"""A backtest gives what a user would get by cutting the data."""

import jax
import numpy as np
import pytest
from reference import close

import hbjax as hb

pytestmark = pytest.mark.slow

HIGH_END = hb.datasets.retention_table()["high_end"]


def test_each_table_loses_its_own_last_periods():
    short = [np.append(HIGH_END[:n], [np.nan] * (13 - n)) for n in (9, 3)]
    result = hb.backtest(hb.WaitingTimes.from_survivors([HIGH_END, *short]))
    for i, last in enumerate([12, 8]):
        shown = hb.WaitingTimes.from_survivors(HIGH_END[: last // 2 + 1])
        periods = np.arange(last // 2 + 1, last + 1)
        estimate, lower, upper = hb.forecast(shown, periods)
        close(result.forecast.error[i], np.mean(abs(estimate - HIGH_END[periods] / 1000)))
        close(result.forecast.half_width[i], np.mean(upper - lower) / 2)
        plain = hb.fit(hb.HarmonicTrials, shown).model.first_success().sf(periods)
        close(result.fit.error[i], np.mean(abs(plain - HIGH_END[periods] / 1000)), 1e-6)
    assert np.isnan(result.forecast.error[2])
    assert "to score: 1 of 3" in result.summary()
    close(result.to_frame()["forecast_coverage"], [1, 1, np.nan])


def test_any_ways_of_making_a_source_are_scored():
    data = hb.WaitingTimes.from_survivors([HIGH_END, HIGH_END]).with_labels(["a", "b"])
    methods = {
        "yule": lambda shown: hb.fit(hb.HarmonicTrials, shown, fixed={"w2": 1}),
        "guess": lambda shown: hb.HarmonicTrials(1.0, 7.0),
    }
    result = hb.backtest(data, methods=methods)
    periods = np.arange(7, 13)
    assert list(result.scores) == ["forecast", "fit", "yule", "guess"]
    yule = methods["yule"](hb.WaitingTimes.from_survivors(HIGH_END[:7])).model.first_success()
    for name, shares in {"yule": yule.sf(periods), "guess": 7 / (7 + periods)}.items():
        close(result["b"].scores[name].error, np.mean(abs(shares - HIGH_END[periods] / 1000)), 1e-6)
    assert np.isnan(result.to_frame()["guess_coverage"]).all()
    assert "yule" in str(result)
    with pytest.raises(TypeError, match="methods must map names to functions"):
        hb.backtest(data, methods={"weibull": hb.WeibullTrials})
    with pytest.raises(TypeError, match="backtest's method 'none' needs"):
        hb.backtest(data, methods={"none": lambda shown: None})


def test_late_entries_are_hidden_too():
    times = np.array([*range(1, 13), 12, 12, 11])
    lost = np.array([0] * 12 + [1, 1, 0])
    weights = np.array([*-np.diff(HIGH_END), HIGH_END[-1], 500, 20])
    entry = np.array([0] * 13 + [6, 9])
    result = hb.backtest(
        hb.WaitingTimes.from_times(times, censored=lost, weights=weights, entry=entry)
    )
    _, lower, upper = hb.forecast(hb.WaitingTimes.from_survivors(HIGH_END[:7]), np.arange(7, 13))
    close(result.forecast.half_width, np.mean(upper - lower) / 2, 1e-9)


def test_a_finite_community_defeats_the_plain_fit():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(2, 1.3, (2, 800))) * np.array([[1], [0]])
    data = hb.Abundances.from_counts(counts).with_labels(["forest", "empty"])
    result = hb.backtest(data, key=jax.random.key(1))
    assert result.forecast.error[0] < 0.02 < result.fit.error[0]
    assert result.fit.coverage[0] < 0.5 < result.forecast.coverage[0]
    assert np.isnan(result.forecast.error[1])
    assert "forest" in repr(result)
