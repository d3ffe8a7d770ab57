"""The backtest of a base."""

import numpy as np
import pytest
from bases import base_of, harmonic, known, survivors
from reference import close

import hbjax as hb
from hbjax.forecasting._past_dates import chain_ladder

pytestmark = pytest.mark.slow

NAN = np.nan


def test_the_chain_ladder_by_hand():
    """The last year lost 1/2 at age 1 and 1/4 at age 2; older ages get 70 of 160."""
    triangle = [[50, 40, 30], [120, 60, NAN], [100, NAN, NAN]]
    base = hb.Cohorts.from_survivors(triangle, period="year")
    late = 70 / 160
    first = 100 / 2 + 60 / 4 + 30 * late
    second = 100 * (1 - 3 / 8) + 60 * (1 - 0.75 * (1 - late)) + 30 * (1 - (1 - late) ** 2)
    close(chain_ladder(base, 2), [first, second])


def test_its_figures_are_those_of_forecasts_from_the_cut_triangles():
    table = known(survivors(harmonic, 13, 400, rng=np.random.default_rng(0), batch=(2,)))
    found = hb.backtest(hb.Cohorts.from_survivors(table, start="2024-01"), horizon=5)
    misses = 0
    losses = 0
    total_misses = 0
    for cohorts in (7, 8):
        cut = hb.Cohorts.from_survivors(known(table[:, :cohorts]))
        rows = np.arange(cohorts)
        later = np.array([table[:, rows, rows[::-1] + h].sum(axis=1) for h in range(1, 6)])
        miss = np.asarray(hb.subscribers(cut, 5).estimate) - later
        misses += abs(miss).sum(axis=0)
        total_misses += abs(miss.sum(axis=1)).sum()
        losses += np.sum(cut.active - later, axis=0)
    close(found.forecast.error, misses / losses, 1e-8)
    close(found[1].forecast.error, found.forecast.error[1])
    close(found.total().forecast.error, total_misses / losses.sum(), 1e-8)
    assert all(word in str(found) for word in ("2024-07-31", "2024-08-31", "chain ladder"))


def test_it_sees_a_calendar_that_moves():
    """Churn grows by 6% a month. Hiding late ages, the pooled curve seems to do well."""
    rising = lambda c, a: 0.01 * 1.06 ** (c + a)
    found = hb.backtest(base_of(rising, 24, rng=np.random.default_rng(0)))
    assert found.fit.coverage < 0.1
    assert found.forecast.error < found.scores["chain ladder"].error < found.fit.error


def test_what_cannot_be_tried():
    with pytest.raises(ValueError, match="3 months of history, and a backtest needs 4"):
        hb.backtest(base_of(harmonic, 4))
    with pytest.raises(ValueError, match="horizon is 30, above the limit of 20"):
        hb.backtest(base_of(harmonic), horizon=30)
    with pytest.raises(TypeError, match="horizon is for Cohorts"):
        hb.backtest(hb.datasets.retention(), horizon=3)
