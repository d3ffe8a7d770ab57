"""The records to come, against 1 / m, quadrature and simulated networks."""

import jax
import numpy as np
import pandas as pd
import pytest
from reference import close
from scipy import integrate, stats

import hbjax as hb
from hbjax.data import years_of
from hbjax.forecasting._records import bounds, trend

slow = pytest.mark.slow
YEARS = 60
AHEAD = 15
NO_TREND = np.sum(1 / np.arange(YEARS + 1, YEARS + AHEAD + 1))


def networks(count, series, shared=0.0, slope=0.0):
    rng = np.random.default_rng(0)
    common = shared**0.5 * rng.normal(size=(count, 1, YEARS + AHEAD))
    own = (1 - shared) ** 0.5 * rng.normal(size=(count, series, YEARS + AHEAD))
    return common + own + slope * np.arange(YEARS + AHEAD)


def forecast_and_truth(values):
    highest = np.maximum.accumulate(values, axis=-1)
    truth = np.sum(np.diff(highest[..., YEARS - 1 :]) > 0, axis=(1, 2))
    return hb.records_ahead(values[..., :YEARS], AHEAD), truth


def test_the_smoother_is_the_mean_of_a_gaussian_process():
    rng = np.random.default_rng(0)
    years = np.arange(30)
    variance = np.where(np.isin(years, [3, 4, 27, 28, 29]), np.inf, rng.uniform(0.1, 1, 30))
    yearly = trend.Yearly(rng.normal(size=30) + 0.1 * years, variance)
    levels, loglik = trend._smoothed(trend.Hypotheses(np.array([0.15]), np.array([0.05])), yearly)
    before = np.tri(30, k=-1)
    slopes = 0.15**2 * trend._PERSISTENCE ** np.abs(np.subtract.outer(years, years))
    prior = 100 + before @ (slopes + 0.05**2 * np.eye(30)) @ before.T
    seen = np.isfinite(variance)
    total = prior[np.ix_(seen, seen)] + np.diag(variance[seen])
    close(levels[:, 0], prior[:, seen] @ np.linalg.solve(total, yearly.mean[seen]), 1e-8)
    expected = stats.multivariate_normal(cov=total).logpdf(yearly.mean[seen])
    close(loglik[0] - seen.sum() * np.log(2 * np.pi) / 2, expected, 1e-8)


@slow
@pytest.mark.optimised
def test_no_trend_is_the_law_of_the_paper():
    values = networks(1, 16)[0, :, :YEARS]
    close(hb.records_ahead(values, AHEAD).estimate, 16 * NO_TREND, 0.03)
    values[0, :20] = values[1] = np.nan
    found = hb.records_ahead(values, [0, AHEAD], trend=False)
    close(found.estimate, [0, 14 * NO_TREND + np.sum(1 / np.arange(41, 56))])
    chances = np.append(np.tile(1 / np.arange(61, 76), 14), 1 / np.arange(41, 56))
    close(found.upper, [0, stats.poisson(chances.sum()).ppf(0.98)], atol=1)


@slow
@pytest.mark.optimised
def test_a_steady_trend():
    levels = 0.04 * np.arange(YEARS + AHEAD)

    def chance(year):
        density = lambda x: (
            stats.norm.pdf(x - levels[year]) * stats.norm.cdf(x - levels[:year]).prod()
        )
        return integrate.quad(density, -5, 12)[0]

    values = networks(8, 16, slope=0.04)[..., :YEARS]
    highs = hb.records_ahead(values, AHEAD).estimate
    close(highs.mean(), 16 * sum(map(chance, range(YEARS, YEARS + AHEAD))), 0.15)
    assert np.all(hb.records_ahead(values, AHEAD, lower=True).estimate < 0.1)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(("shared", "step"), [(0, 0), (0.6, 0), (0.2, 0.7)])
def test_limits_cover_networks_with_no_trend(shared, step):
    values = networks(150, 16, shared)
    (estimate, lower, upper), truth = forecast_and_truth(
        np.round(values / step) if step else values
    )
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.93
    close(estimate.mean(), truth.mean(), atol=3 * truth.std() / 150**0.5)


@slow
@pytest.mark.optimised
def test_only_ranks_count_and_totals_never_fall():
    values = networks(1, 16, 0.5, 0.02)[0, :, :YEARS]
    found = hb.records_ahead(values, np.arange(41))
    figures = np.array(list(found))
    assert np.all(np.diff(figures) >= 0)
    assert np.all(figures[2] % 1 == 0)
    assert found.basis[[30, 31]].tolist() == ["EXTRAPOLATED", "FAR"]
    close(list(hb.records_ahead(np.exp(values), AHEAD)), figures[:, AHEAD])
    close(list(hb.records_ahead(-values, AHEAD, lower=True)), figures[:, AHEAD])
    close(jax.jit(lambda x: hb.records_ahead(x, AHEAD).estimate)(values), figures[0, AHEAD], 1e-8)
    with jax.enable_x64(False):
        close(hb.records_ahead(values, AHEAD).estimate, figures[0, AHEAD], 1e-3)


@slow
@pytest.mark.optimised
def test_extreme_series():
    rising = np.arange(40.0)
    level = np.ones(40)
    nothing = np.full(40, np.nan)
    found = hb.records_ahead(np.stack([rising, -rising, level, nothing])[:, None], 10)
    assert found.estimate[0] > 8.5
    assert found.upper[0] == 10
    assert np.all(found.estimate[1:3] < 0.03)
    assert found.basis[3] == "UNKNOWN"
    assert "have no value in the last 5" in hb.records_ahead([*rising, *nothing], 1).summary()


@slow
@pytest.mark.optimised
def test_a_bound_cannot_be_beaten():
    rng = np.random.default_rng(0)
    rain = rng.gamma(1, 20, (16, YEARS)) * (rng.random((16, YEARS)) > 0.2)
    for values, lower in [(rain, True), (np.round(rain / 5), True), (100 - rain, False)]:
        found = hb.records_ahead(values, AHEAD, lower=lower)
        close(list(found), [0, 0, 0])
        assert "16 have reached what seems a bound" in " ".join(found.summary().split())
    close(hb.records_ahead(rain, AHEAD).estimate, 16 * NO_TREND, 0.15)
    close(hb.records_ahead(rain, AHEAD, lower=True, trend=False).estimate, 16 * NO_TREND)
    rain[8:] += 1 + rng.random((8, YEARS))
    close(hb.records_ahead(rain, AHEAD, lower=True).estimate, 8 * NO_TREND, 0.15)


@pytest.mark.parametrize("step", [0.1, 0.5, 1])
@pytest.mark.parametrize("series", [1, 30])
def test_rounding_is_seldom_taken_for_a_bound(step, series):
    assert bounds.at_a_bound(np.round(networks(500, series) / step)).mean() < 0.02


def test_the_years_of_a_frame():
    frame = pd.DataFrame(np.eye(5), [1001, 1048, 1420, 1550, 2014], map(str, range(2001, 2006)))
    assert years_of(frame).tolist() == [2001, 2002, 2003, 2004, 2005]
    assert years_of(pd.DataFrame(np.eye(5), frame.index)) is None
    assert years_of(pd.Series(range(4), pd.date_range("2020", periods=4, freq="YS")))[3] == 2023


def test_refusals():
    frame = pd.DataFrame(np.eye(9), index=range(2001, 2010))
    for values, horizon, message in [
        (frame, 5, r"Pass frame\.T"),
        (frame.reset_index(names="year").T, 5, "once the years are its index"),
        (frame.T.iloc[:, ::-1], 5, "the year 2008 follows 2009"),
        (frame[0].drop(2004), 5, "the year 2005 follows 2003"),
        ([1, 2, 3], 1.5, "horizon is 1.5"),
        ([1, 2, -9999, 3], 1, "missing=-9999"),
        ([1.0], 1, "2 years or more"),
        (np.arange(5000), 1, "each calendar day"),
    ]:
        with pytest.raises(ValueError, match=message):
            hb.records_ahead(values, horizon)
    with pytest.raises(TypeError, match="needs the values themselves"):
        hb.records_ahead(hb.datasets.record_warm_years(), 5)
