"""The outlook against bases that were made with known effects."""

import jax
import numpy as np
import pandas as pd
import pytest
from bases import active_later, base_of, covers, harmonic, known, survivors, value
from reference import close
from scipy import optimize, special, stats

import hbjax as hb
from hbjax._results import student_quantile
from hbjax.forecasting import findings_of
from hbjax.forecasting._calendar import design, terms
from hbjax.forecasting._calendar.cells import Clock, CohortCells
from hbjax.forecasting._calendar.penalised import penalised_fit
from hbjax.forecasting._calendar.renewals import Renewals

pytestmark = pytest.mark.slow

AGES = np.arange(1, 5000)
NOTHING_ELSE = "Nothing else stands out from chance."


def with_odds(factor):
    """The harmonic churn, with its odds multiplied by `factor(cohort, age)`."""
    return lambda c, a: special.expit(special.logit(harmonic(c, a)) + np.log(factor(c, a)))


def said(source):
    return " ".join(hb.outlook(source).summary().split())


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_students_quantile(level):
    close(student_quantile(level), stats.t.isf((1 - level) / 2, 6))


def test_the_fit_is_the_minimum_of_its_penalised_deviance():
    """With the matrix written out, and SciPy's root of the estimating equations."""
    base = base_of(harmonic, 14, 300, np.random.default_rng(0))
    cells = jax.device_get(CohortCells.of(base))
    none = Renewals(np.array(1.0), np.array(0.0))
    columns = terms.columns_of(Clock.of(base), len(cells.events), none, np.array(0.5), np.array(13))
    fitted = jax.device_get(jax.jit(lambda x: penalised_fit(x, columns, 0 * x.events))(cells))

    cohort, age = np.nonzero(cells.at_risk)
    rows = {"age": age, "cohort": cohort, "date": cohort - age, "young": cohort - age}
    curves = {name: terms.TERMS[name].curve for name in columns}
    scaled = lambda name: 1 / age[:, None] if curves[name] == "young" else 1
    x = np.hstack([fitted.columns[name][rows[curves[name]]] * scaled(name) for name in columns])
    weights = np.random.default_rng(1).random(cells.events.shape) * (cells.at_risk > 0)
    gram = design.CellDesign.of({k: fitted.columns[k] for k in columns}, weights.shape).gram(
        weights
    )
    close(gram, x.T * weights[cohort, age] @ x, 1e-9, 1e-12)

    names = np.repeat(list(columns), [matrix.shape[1] for matrix in columns.values()])
    deviations = np.array([fitted.deviations.get(k, terms.TERMS[k].usual) for k in names])
    at_risk = cells.at_risk[cohort, age]
    events = cells.events[cohort, age]
    crude = np.log((events.sum() + 0.1) / (np.sum(at_risk - events) + 1))
    centre = np.select([names == "level", names == "log w2"], [crude, np.log(8)])

    def equations(b):
        chance = special.expit(fitted.paper[age] + x @ b)
        trust = 1 / (1 + fitted.deviations["noise"] ** 2 * at_risk * chance * (1 - chance))
        pull = np.where(np.isin(names, ["shocks", "seasons"]), np.expm1(b), b - centre)
        return deviations * (x.T @ (trust * (events - at_risk * chance))) - pull / deviations

    best = optimize.root(equations, centre)
    assert best.success
    close(x @ fitted.coefficients, x @ best.x, 0, 2e-3)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 0.01), (np.float32, 0.01)])
def test_with_no_other_effect_it_is_the_papers_model(dtype, rtol):
    table = survivors(harmonic, 24, 1e5, ages=40)
    with jax.enable_x64(dtype == np.float64):
        base = hb.Cohorts.from_survivors(known(table))
        shares = hb.forecast(base, [0, 1, 12, 23, 39])
        staying = hb.subscribers(base, 12)
        worth = hb.lifetime_value(base, 1, 0.008)
    assert shares.estimate.dtype == staying.lower.dtype == worth.upper.dtype == dtype
    close(shares.estimate, table[0, [0, 1, 12, 23, 39]] / 1e5, rtol)
    lost = [active_later(table, 0) - active_later(table, h) for h in range(1, 13)]
    close(staying.start - staying.estimate, lost, rtol)
    close(worth.estimate, value(harmonic(0, AGES), 0.008), rtol)


def test_every_question_is_a_sum_over_one_curve():
    """Past 128 periods the steps are long, and must still count each renewal."""
    found = hb.outlook(base_of(with_odds(lambda c, a: 1 + 5 * (a % 12 == 0))))
    curve = np.asarray(hb.forecast(found, np.arange(3000)).estimate)
    assert np.all(np.diff(curve) < 0)
    close(np.diff(np.log(curve))[[23, 119]] / np.diff(np.log(curve))[[22, 118]], 5.6, 0.1)
    for rate in (0.008, 0.2):
        discounted = curve / (1 + rate) ** np.arange(3000)
        close(hb.lifetime_value(found, 1, rate).estimate, discounted.sum(), 5e-4)
        close(hb.lifetime_value(found, 1, rate, schedule=[0]).estimate, discounted[1:].sum(), 5e-4)
    close(hb.lifetime_value(found, 2, 0, horizon=300).estimate, 2 * curve[:300].sum(), 1e-3)
    staying = hb.subscribers(found, 30)
    paid = staying.start + staying.estimate[:29].sum()
    close(hb.base_value(found, 1, 0, horizon=30).estimate, paid)
    new = np.arange(30.0)
    joined = hb.subscribers(found, 30, new=new).estimate - staying.estimate
    close(joined, np.convolve(new, curve)[:30], 1e-9, 1e-9)
    close(list(hb.revenue(found, 30, 20)), 20 * np.array(list(staying)))


def test_a_customer_who_joins_now_is_like_the_newest():
    drifting = lambda c, a: 0.1 * 1.02**c * 4.5 / (3.5 + a)
    truth = 20 * value(drifting(35, AGES), 0.008)
    close(truth, 275, 2e-3)
    base = base_of(drifting, 36, rng=np.random.default_rng(0), batch=(8,))
    found = hb.lifetime_value(base, 20, 0.008)
    close(found.estimate, truth, 0.15)
    assert covers(found, truth).all()
    assert "Cohorts of the last year leave" in said(base[0])


@pytest.mark.parametrize("months", [23, 24, 35])
@pytest.mark.parametrize("cycle", [None, 12])
def test_yearly_contracts_that_are_billed_monthly(months, cycle):
    yearly = lambda c, a: (a % 12 == 0) / (3 + a // 12)
    truth = 20 * value(yearly(0, AGES), 0.008)
    close(truth, 986, 1e-3)
    table = survivors(yearly, months + 1, 1000)
    curve = hb.WaitingTimes.from_survivors(table[0])
    for data in (curve, hb.Cohorts.from_survivors(known(table))):
        found = hb.outlook(data, cycle=cycle)
        worth = hb.lifetime_value(found, 20, 0.008)
        assert found.cycle == 12
        close(worth.estimate, truth, 0.15)
        assert covers(worth, truth)
    assert "hb.outlook(data)" in " ".join(str(hb.lifetime_value(curve, 20, 0.008)).split())


@pytest.mark.parametrize(
    ("spikes", "cycle", "words"),
    [
        (lambda a: a % 12 == 0, 12, "every 12 months: month 12 has"),
        (lambda a: a % 3 == 0, 3, "every 3 months: month 3 has"),
        (lambda a: a % 6 == 0, 6, "every 6 months: month 6 has"),
        (lambda a: a % 12 == 1 and a > 1, 12, "every 12 months: month 13 has"),
        (lambda a: a == 4, 1, "Month 4 has"),
    ],
)
def test_renewals_are_found_and_a_single_spike_is_none(spikes, cycle, words):
    churn = with_odds(lambda c, a: 1 + 3 * spikes(a))
    table = survivors(churn, 30, 2000, 43, np.random.default_rng(0))
    base = hb.Cohorts.from_survivors(known(table))
    assert hb.outlook(base).cycle == cycle
    assert words in said(base)
    lost = active_later(table, 0) - active_later(table, 12)
    close(base.active - hb.subscribers(base, 12).estimate[-1], lost, 0.06)


def test_a_season_is_named_and_comes_again():
    churn = with_odds(lambda c, a: np.where((c + a) % 12 == 2, 2, 1))
    table = survivors(churn, 30, 2000, 43, np.random.default_rng(0))
    base = hb.Cohorts.from_survivors(known(table), start="2021-01")
    assert "Each year in March" in said(base)
    found = hb.subscribers(base, 12)
    losses = -np.diff(found.estimate)
    assert str(found.dates[1 + np.argmax(losses[1:] / losses[:-1]) + 1]) == "2024-03-31"
    close(losses, -np.diff([active_later(table, h) for h in range(1, 13)]), 0.2)


def test_a_lasting_change_is_carried_forward_and_a_passing_one_is_not():
    rng = np.random.default_rng(0)
    for factor, words in [
        (lambda c, a: np.where(c + a >= 18, 1.6, 1), "customers of the same age left"),
        (lambda c, a: np.where(c + a == 20, 3, 1), "In the month that ended on 2022-09-30"),
    ]:
        table = survivors(with_odds(factor), 30, 2000, 37, rng)
        base = hb.Cohorts.from_survivors(known(table), start="2021-01")
        assert words in said(base)
        lost = active_later(table, 0) - active_later(table, 6)
        close(base.active - hb.subscribers(base, 6).estimate[-1], lost, 0.1)


@pytest.mark.optimised
@pytest.mark.parametrize("size", [15, 2000])
def test_steady_bases_are_covered_and_show_nothing(size):
    table = survivors(harmonic, 26, size, 39, np.random.default_rng(0), batch=(100,))
    found = hb.outlook(hb.Cohorts.from_survivors(known(table), start="2020-01"))
    later = np.array([active_later(table, h) for h in range(1, 13)])
    assert covers(hb.subscribers(found, 12), later).mean(axis=1).min() >= 0.92
    assert covers(hb.lifetime_value(found, 1, 0.02), value(harmonic(0, AGES), 0.02)).mean() >= 0.92
    sentences = [findings_of(found[i])[0] for i in range(100)]
    assert np.mean([x[1:] != [NOTHING_ELSE] for x in sentences]) <= 0.05


@pytest.mark.optimised
def test_the_total_of_groups_that_share_a_moving_calendar():
    rng = np.random.default_rng(0)
    walks = np.cumsum(rng.normal(0, 0.15 / 12**0.5, (40, 1, 80)), axis=-1)
    churn = with_odds(lambda c, a: np.exp(walks[..., c + a]))
    table = survivors(churn, 26, 2000, 39, rng, batch=(40, 5))
    found = hb.subscribers(hb.Cohorts.from_survivors(known(table)), 12)
    totals = [found[i].total() for i in range(40)]
    truths = active_later(table, 12).sum(axis=1)
    assert np.mean([covers(x, truth)[-1] for x, truth in zip(totals, truths, strict=True)]) >= 0.9
    apart = np.sqrt(np.sum((found.upper - found.lower)[-1, 0] ** 2))
    assert (totals[0].upper - totals[0].lower)[-1] > 1.5 * apart


def test_a_batch_jit_and_vmap_give_each_base_its_own_answer():
    tables = known(survivors(harmonic, 20, 500, rng=np.random.default_rng(0), batch=(3,)))
    tables[1] = np.where(np.isnan(tables[1]), np.nan, 500)  # nobody has left
    ask = lambda x: tuple(hb.subscribers(hb.Cohorts.from_survivors(x), 5, new=40))
    alone = np.stack([ask(table) for table in tables], axis=-1)
    assert np.isnan(alone[..., 1]).all() and not np.isnan(alone[..., ::2]).any()
    close(ask(tables), alone, 1e-9)
    close(jax.jit(ask)(tables), alone, 1e-9)
    close(jax.vmap(ask, out_axes=-1)(tables), alone, 1e-9)
    longer = np.full((2, 70, 70), np.nan)  # padding changes nothing
    longer[0, :20, :20] = tables[0]
    longer[1] = known(survivors(harmonic, 70, 500))
    close(np.array(ask(longer))[..., 0], alone[..., 0], 1e-7)


def test_the_value_has_the_derivatives_of_its_differences():
    table = known(survivors(harmonic, 10, 500, rng=np.random.default_rng(0)))
    direction = np.nan_to_num(table) * np.arange(10) / -100

    def worth(step, rate):
        base = hb.Cohorts.from_survivors(table + step * direction)
        return hb.lifetime_value(base, 20, rate).estimate

    slopes = jax.grad(worth, (0, 1))(0.0, 0.02)
    close(slopes[0], (worth(1e-5, 0.02) - worth(-1e-5, 0.02)) / 2e-5, 1e-3)
    close(slopes[1], (worth(0, 0.02001) - worth(0, 0.01999)) / 2e-5, 1e-4)


def test_cohorts_that_the_columns_lose_are_carried_forward():
    table = survivors(harmonic, 24, 2000, ages=31)
    base = hb.Cohorts.from_survivors(known(table)[:, :13])
    found = hb.subscribers(base, 6)
    assert np.isnan(base.active)
    close(found.start, active_later(table, 0), 0.01)
    assert covers(found, [active_later(table, h) for h in range(1, 7)]).all()
    assert "starting count is an estimate" in " ".join(str(found).split())


def test_leavers_between_anniversaries():
    """Half go on their first day. The newest cohort must not have that loss again."""
    rng = np.random.default_rng(0)
    start = np.datetime64("2022-01-01") + rng.integers(0, 730, 60_000).astype("m8[D]")
    days = np.where(rng.random(60_000) < 0.5, 0, rng.exponential(300, 60_000)).astype("m8[D]")
    base = hb.Cohorts.from_dates(start, start + days, until="2023-12-31")
    active = np.sum(start + days > base.until)
    found = hb.subscribers(base, 2)
    assert found.start == base.active == active
    close(1 - found.estimate / active, -np.expm1(-np.array([31, 60]) / 300), 0.06)
    close(hb.subscribers(base, 1, new=1000).estimate - found.estimate[0], 475, 0.03)
    shares = 0.5 * np.exp(-np.array([1, 2, 12]) * 30.44 / 300)
    close(hb.forecast(base, [1, 2, 12]).estimate, shares, 0.04)
    close(hb.lifetime_value(base, 1, 0, horizon=3).estimate, 1 + shares[:2].sum(), 0.02)


def test_a_log_that_starts_late_in_a_period_shows_no_shock():
    rng = np.random.default_rng(0)
    start = np.datetime64("2015-12-01") + rng.integers(0, 8 * 365, 200_000).astype("m8[D]")
    end = start + rng.exponential(5000, len(start)).astype("m8[D]")
    base = hb.Cohorts.from_dates(start, end, until="2023-12-31", period="year")
    assert findings_of(hb.outlook(base))[0][1:] == [NOTHING_ELSE]
    lost = base.active - np.ravel(list(hb.subscribers(base, 1)))
    assert lost[1] < 1.3 * lost[0]


def test_sign_ups_and_prices_by_group():
    base = base_of(harmonic, batch=(2,), start="2023-01").with_labels(["a", "b"])
    each = hb.subscribers(base, 3, new=100)
    assert "200 new customers join in each month: 100 in each of the 2 groups" in str(each)
    assert f"On 2024-12-31: {2 * base.active[0]:,.0f} in all" in str(each)
    close(each.total().start, base.active.sum())
    close(each["b"].estimate, hb.subscribers(base["b"], 3, new=[100] * 3).estimate)
    only_b = hb.subscribers(base, 3, new={"b": 100})
    close(only_b.difference("b", "a").estimate[0], 100)
    close(
        hb.revenue(base, 3, [10, 30], new=[[0, 100]]).estimate,
        only_b.estimate * np.array([[10, 30]]),
    )
    assert (
        each.to_frame()["date"].astype(str).tolist()
        == ["2025-01-31", "2025-02-28", "2025-03-31"] * 2
    )
    assert "none of them in 'a'" in str(only_b)
    prices = pd.Series({"b": 30, "a": 10})
    close(
        hb.revenue(base, 2, prices, new=pd.Series({"b": 100})).estimate,
        only_b.estimate[:2] * np.array([[10, 30]]),
    )
    close(hb.base_value(base, prices, 0, horizon=1).estimate, base.active * [10, 30])
    with pytest.raises(ValueError, match="has none for 'b'"):
        hb.lifetime_value(base, {"a": 1}, 0.1)
    for new, message in [([1, 2], "new has shape"), (-1, "new is -1"), ({"c": 1}, "labelled 'c'")]:
        with pytest.raises(ValueError, match=message):
            hb.subscribers(base, 3, new=new)
    with pytest.raises(ValueError, match="must broadcast to"):
        hb.revenue(base, 3, [1, 2, 3])


@pytest.mark.parametrize("source", [lambda x: x, lambda x: hb.fit(hb.HarmonicTrials, x)])
def test_sign_ups_without_a_calendar(source):
    source = source(hb.datasets.retention())
    curve = np.asarray(hb.forecast(source, np.arange(4)).estimate)
    new = np.array([10.0, 0, 30, 5])
    found = hb.revenue(source, 4, 2, new=new)
    joined = np.transpose([np.convolve(new, shares)[:4] for shares in curve.T])
    close(found.estimate, 2 * (hb.subscribers(source, 4).estimate + joined))
    assert np.all((found.lower < found.estimate) & (found.estimate < found.upper))


def test_without_a_calendar_the_limits_allow_for_one_and_say_so():
    """In a vast sample all else is small. The odds may move by the factor exp(1.96 / 4)."""
    data = hb.WaitingTimes.from_survivors(known(survivors(lambda c, a: 0.01, 40, 1e9))).pool()
    found = hb.subscribers(data, 1)
    lost = found.start - np.ravel(list(found))
    close(lost[1:] / lost[0], np.exp([0.49, -0.49]), 0.01)
    for answer in (found, hb.base_value(data, 1, 0.1), hb.subscribers(hb.outlook(data), 1)):
        assert "no calendar" in str(answer)
    assert "no calendar" not in str(hb.lifetime_value(data, 1, 0.1))
