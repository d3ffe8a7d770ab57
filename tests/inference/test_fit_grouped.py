"""Times known only to a span of periods."""

import jax
import numpy as np
import pytest
from custom_models import ByHazard
from reference import close, hazards, simulated_survivors
from scipy import optimize, stats

import hbjax as hb
from hbjax import Basis, Status, WaitingTimes

slow = pytest.mark.slow
ENDS = np.array([1, 2, 3, 6, 12])
EVENTS = np.array([227, 123, 72, 115, 51])
LEFT = 19
CYCLES = WaitingTimes.from_counts(EVENTS, LEFT, periods=ENDS)
MONTHS = np.array([0, 1, 3, 6, 12])


def survival(*parameters, periods=ENDS):
    return np.append(1, np.cumprod(1 - hazards(*parameters[:2], 99, *parameters[2:])))[periods]


def cells(*parameters):
    curve = survival(*parameters)
    return np.append(-np.diff(curve, prepend=1), curve[-1])


def loglik(*parameters):
    return np.append(EVENTS, LEFT) @ np.log(cells(*parameters))


@slow
@pytest.mark.parametrize("model", [hb.HarmonicTrials, hb.PowerTrials, ByHazard])
def test_the_fit_is_that_of_the_multinomial(model):
    fit = hb.fit(model, CYCLES)
    options = {"xatol": 1e-10, "fatol": 1e-13, "maxiter": 9999, "maxfev": 9999}
    start = np.zeros(fit.n_params)
    best = optimize.minimize(
        lambda x: -loglik(*np.exp(x)), start, method="Nelder-Mead", options=options
    )
    close(fit.loglik, -best.fun, 1e-11)
    close(list(fit.params.values()), np.exp(best.x), 1e-4)
    close(hb.loglik(fit.model, CYCLES), fit.loglik)
    close(np.linalg.inv(hb.observed_information(fit.model, CYCLES)), fit.cov, 1e-6)


@slow
def test_information_check_intervals_and_bootstrap():
    fit = hb.fit(hb.HarmonicTrials, CYCLES)
    at = np.array(list(fit.params.values()))
    slopes = np.array([(cells(*(at + h)) - cells(*(at - h))) / 2e-5 for h in 1e-5 * np.eye(2)])
    close(hb.fisher_information(fit.model, CYCLES), 607 * slopes / cells(*at) @ slopes.T, 1e-6)
    at_risk = 607 - np.cumsum(EVENTS) + EVENTS
    chance = 1 - survival(*at) / np.append(1, survival(*at)[:-1])
    statistic = np.sum((EVENTS - at_risk * chance) ** 2 / (at_risk * chance * (1 - chance)))
    close(fit.check(), [statistic, stats.chi2.sf(statistic, 3)], 1e-8)
    lower = float(fit.confint()["w1"][0])
    profile = -optimize.minimize_scalar(lambda w2: -loglik(lower, w2), bounds=(0.1, 99)).fun
    close(2 * (fit.loglik - profile), stats.chi2.isf(0.05, 1), 1e-3)
    simulated = hb.hypothesis.goodness_of_fit(fit, key=jax.random.key(0), replicates=400)
    close(simulated.pvalue, fit.check().pvalue, 0, 0.1)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_skipped_periods_and_the_limits(dtype):
    rows = [
        1e4 * survival(0.7, 3.8, periods=MONTHS),
        [1000, 950, 800, 500, 100],
        [50] * 5,
        [50, 40, *[np.nan] * 3],
        [0] * 5,
    ]
    fit = hb.fit(hb.HarmonicTrials, WaitingTimes.from_survivors(dtype(rows), periods=MONTHS))
    statuses = Status.INTERIOR, Status.CONSTANT_RATE, *[Status.DEGENERATE] * 2, Status.NO_DATA
    assert fit.status.tolist() == list(statuses)
    close([fit.params["w1"][:2], fit.params["w2"][:2]], [[0.7, np.inf], [3.8, np.inf]], 2e-3)
    with pytest.raises(ValueError, match="not their sum w"):
        hb.fit(hb.HarmonicTrials, fit.data, fixed={"w": 1})


@slow
def test_forecasts_are_observed_at_the_ends_and_cover_beyond():
    periods = np.array([6, 9, 12, 24, 48])
    truth = survival(0.7, 3.8, periods=periods)
    vast = hb.forecast(
        WaitingTimes.from_survivors(1e9 * survival(0.7, 3.8, periods=MONTHS), periods=MONTHS),
        periods,
    )
    assert vast.status[:3].tolist() == [Basis.OBSERVED, Basis.INTERPOLATED, Basis.OBSERVED]
    close(vast.estimate[::2][:2], truth[[0, 2]])
    close(vast.estimate, truth, 0, 0.005)
    for size in (40, 1000):
        active = simulated_survivors(hazards(0.7, 3.8, 12), size, 2000)[:, MONTHS]
        data = WaitingTimes.from_survivors(active, periods=MONTHS)
        _, lower, upper = map(np.asarray, hb.forecast(data, periods))
        assert np.mean((truth >= lower.T) & (truth <= upper.T), axis=0).min() >= 0.92
    close(
        hb.subscribers(data[0], 12).estimate[-1],
        active[0, -1] * np.divide(*hb.forecast(data[0], [24, 12]).estimate),
    )
    shown = WaitingTimes.from_survivors(active[0, :4], periods=MONTHS[:4])
    close(
        hb.backtest(data[0]).forecast.error,
        abs(hb.forecast(shown, 12).estimate - active[0, -1] / 1000),
    )
    close(hb.plot.survival(data[0]).lines[0].get_xdata(), MONTHS[1:])


def test_single_periods_are_a_plain_table_and_bad_ones_are_named():
    plain = WaitingTimes.from_survivors([9, 5, 4], periods=[0, 1, 2])
    assert type(plain) is type(WaitingTimes.from_counts([4, 1], 4))
    for periods, message in [([1, 2, 3], "0, the start"), ([0, 2, 2], "above"), ([0, 1], "shape")]:
        with pytest.raises(ValueError, match=message):
            WaitingTimes.from_survivors([9, 5, 4], periods=periods)
    with pytest.raises(TypeError, match="spans of periods"):
        hb.moments.from_waiting_times(CYCLES)
