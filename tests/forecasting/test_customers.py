"""Covariates, and the figures of single customers."""

import functools
import json
import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from bases import covers, value
from reference import close
from scipy import special

import hbjax as hb
from hbjax.data import ledger_of

pytestmark = pytest.mark.slow

MONTHS = 24
COUNT = 30_000


def churn(frame, ages):
    """The plan's effect lasts, that of usage fades, and `noise` has none."""
    pro = (frame["plan"] == "pro").to_numpy()[:, None]
    usage = frame["usage"].to_numpy()[:, None]
    effects = -0.7 * pro + usage / 100 * (0.6 - 0.2 * np.log(ages))
    return special.expit(np.log(0.5 / (ages + 3)) + effects)


@functools.cache
def customers():
    """The share on the plan "pro" grows, so that the mix of a cohort looks like a drift."""
    rng = np.random.default_rng(0)
    cohort = rng.integers(0, MONTHS, COUNT)
    frame = pd.DataFrame({"who": rng.permutation(COUNT) + 10**6, "age": MONTHS - 1 - cohort})
    frame["plan"] = np.where(rng.random(COUNT) < cohort / MONTHS, "pro", "basic")
    frame[["usage", "noise"]] = rng.normal(0, 100, (COUNT, 2))
    frame["price"] = np.where(frame["plan"] == "pro", 40.0, 15.0)
    leaves = rng.random((COUNT, MONTHS)) < churn(frame, np.arange(1, MONTHS + 1))
    time = np.where(leaves.any(axis=1), leaves.argmax(axis=1) + 1, 999)
    month = lambda count: (np.datetime64("2023-01") + count.astype("m8[M]")).astype("M8[s]")
    return frame.assign(start=month(cohort), end=month(cohort + time), active=time > frame["age"])


def base(**options):
    return hb.Cohorts.from_dates(
        "start", "end", data=customers(), until="2024-12-31", id="who", **options
    )


@functools.cache
def fitted():
    return hb.outlook(base(), "plan + usage + noise")


def true_chances(horizon):
    active = customers().query("active")
    ages = active["age"].to_numpy()[:, None] + np.arange(1, horizon + 1)
    return 1 - np.prod(1 - churn(active, ages), axis=1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_customers_chance_is_near_the_true_one(dtype):
    with jax.enable_x64(dtype == np.float64):
        found = hb.outlook(base(), "plan + usage + noise").score(3)
    assert found.estimate.dtype == dtype
    frame = found.to_frame()
    assert frame.index.name == "who"
    assert frame.index.tolist() == customers().query("active")["who"].tolist()
    assert np.mean(abs(frame["estimate"] / true_chances(3) - 1)) < 0.06
    assert covers(found, true_chances(3)).mean() > 0.95


def test_the_summary_names_the_effects_that_are_there():
    said = " ".join(fitted().summary().split())
    assert "With plan pro in place of basic, the odds of leaving are 0.5" in said
    assert "With 100 more of usage" in said and "That is 1.8 in month 1" in said
    assert "no clear effect: noise" in said
    assert "Cohorts of" not in said
    assert "slower than earlier ones" in " ".join(hb.outlook(base()).summary().split())
    row = fitted().to_frame().iloc[0]
    assert row["odds of plan[T.pro]_lower"] < np.exp(-0.7) < row["odds of plan[T.pro]_upper"]


def test_the_customers_add_up_to_the_base():
    found = fitted()
    staying = hb.subscribers(found, 3)
    leaving = found.score(3)
    close(leaving.total().estimate, staying.start - staying.estimate[-1], 3e-3)
    close(leaving.total().upper, staying.start - staying.lower[-1], 0.06)
    prices = customers().query("active")["price"].to_numpy()
    paid = hb.revenue(found, 3, "price")
    close(paid.start, prices.sum())
    close(paid.estimate[-1], prices @ (1 - np.asarray(leaving.estimate)), 1e-3)
    worth = found.worth("price", 0.02)
    close(worth.total().estimate, hb.base_value(found, "price", 0.02).estimate, 5e-3)
    close(worth.estimate, found.worth(prices, 0.02).estimate)
    close(worth.estimate, found.worth(customers().set_index("who")["price"][::-1], 0.02).estimate)


def test_those_who_have_left_need_no_price():
    frame = customers().assign(price=lambda x: np.where(x["active"], 7.0, np.nan))
    unpriced = hb.Cohorts.from_dates("start", "end", data=frame, until="2024-12-31")
    found = hb.revenue(unpriced, 3, "price", new=10)
    close(found.estimate, 7 * hb.subscribers(unpriced, 3, new=10).estimate)


def test_new_customers_with_covariates():
    rows = pd.DataFrame({"plan": ["basic", "pro"], "usage": 0.0, "noise": 0.0}, ["b", "p"])
    source = fitted().at(rows)
    truth = np.prod(1 - churn(rows, np.arange(1, 13)), axis=1)
    shares = hb.forecast(source, 12)
    close(shares.estimate, truth, 0.04)
    close(hb.forecast(source["p"], 12).estimate, shares.estimate[1])
    gap = shares.difference("p", "b")
    assert covers(gap, truth[1] - truth[0])
    assert gap.upper - gap.lower < np.min(shares.upper - shares.lower)  # they share the calendar
    values = [value(row, 0.05) for row in churn(rows, np.arange(1, 900))]
    close(hb.lifetime_value(source, 1, 0.05).estimate, values, 0.05)


def test_groups_keep_the_frames_order():
    found = hb.outlook(base(by="plan"), "usage")
    chances = found.score(3).to_frame()["estimate"]
    assert chances.index.tolist() == customers().query("active")["who"].tolist()
    assert np.mean(abs(chances / true_chances(3) - 1)) < 0.08
    own = found["pro"].score(3).to_frame()["estimate"]
    close(own, chances[own.index])
    prices = hb.lifetime_value(base(by="plan"), "price", 0, horizon=1)
    close(prices.estimate, [15, 40])


def test_it_is_the_same_again_and_after_saving(tmp_path):
    hb.save(fitted(), tmp_path / "outlook")
    again = hb.outlook(base(), "plan + usage + noise")
    rows = {"plan": ["pro"], "usage": [5], "noise": [0]}
    for other in (again, hb.load(tmp_path / "outlook"), pickle.loads(pickle.dumps(fitted()))):
        assert other.summary() == fitted().summary()
        assert other.score(2).to_frame().equals(fitted().score(2).to_frame())
        for ask in (lambda x: hb.revenue(x, 2, "price"), lambda x: hb.forecast(x.at(rows), 9)):
            close(list(ask(other)), list(ask(fitted())), 0)
    found = hb.revenue(fitted(), 2, "price", new=5)
    hb.save(found, tmp_path / "revenue")
    assert str(hb.load(tmp_path / "revenue")) == str(found)


def test_a_saved_base_keeps_every_kind_of_column(tmp_path):
    frame = pd.DataFrame(
        {
            "start": pd.to_datetime(["2025-01-05", "2025-02-05"]),
            "end": ["2025-03-01", None],
            "tier": pd.Categorical(["low", "high"], ["low", "high"], ordered=True),
            "paid": [True, False],
            7: [2**60, 1],
        },
        index=["a", "=b"],
    )
    hb.save(hb.Cohorts.from_dates("start", "end", data=frame, until="2025-06-30"), tmp_path / "x")
    loaded = hb.load(tmp_path / "x")
    assert repr(loaded) == "Cohorts(2 joined in 6 months, 1 active on 2025-06-30)"
    pd.testing.assert_frame_equal(
        pd.DataFrame(ledger_of(loaded).log.frame, ledger_of(loaded).log.ids), frame
    )


def test_the_names_in_a_saved_outlook_are_those_of_its_format(tmp_path):
    hb.save(fitted(), tmp_path / "x")
    effects = json.loads(zipfile.ZipFile(tmp_path / "x").read("hbjax.json"))["content"]["effects"]
    assert {part: " ".join(sorted(names)) for part, names in effects.items()} == {
        "curves": "age changes cohort late renewals season",
        "deviations": "age curve calendar walk cohort trend cohort walk noise seasons shocks "
        "single ages young walk",
        "renewals": "cycle lag",
        "late": "last level level_stderr log_distance shrinkage slope slope_stderr z",
        "arrays": "at_risk basis by_anniversary counted covariance left_unseen oldest recent "
        "shock_errors shocks time_of_year",
        "slopes": "coefficients means root steps usual_age",
    }


def test_a_backtest_gives_each_method_only_what_was_known():
    seen = []

    def with_plan(shown):
        seen.append((str(shown.until), shown.active, ledger_of(shown).log.frame["start"].max()))
        return hb.outlook(shown, "plan")

    scores = hb.backtest(base(), horizon=6, methods={"plan": with_plan}).scores
    assert list(scores) == ["forecast", "fit", "chain ladder", "plan"]
    assert scores["plan"].error < 0.05 and scores["plan"].coverage == 1
    frame = customers()
    for day, active, latest in seen:
        assert active == np.sum((frame["start"] <= day) & (frame["end"] > day))
        assert latest <= pd.Timestamp(day)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: hb.outlook(base(), "tier"), "no column 'tier'"),
        (lambda: hb.outlook(base(), "1"), "has no column"),
        (lambda: hb.outlook(base(), "plan + I(end > start)"), "what is to be forecast"),
        (lambda: hb.outlook(base().pool(), "plan"), "needs the single customers"),
        (lambda: hb.outlook(base(), cycle=0), "cycle is 0"),
        (lambda: hb.outlook(hb.datasets.gene_discovery()), "not Abundances"),
        (lambda: hb.outlook(base().pool()).score(3), "needs the single customers"),
        (lambda: hb.subscribers(jax.device_put(fitted()), 3), "needs the single customers"),
        (lambda: hb.outlook(base()).at({"plan": ["pro"]}), "no formula"),
        (lambda: fitted().at({"plan": ["gold"], "usage": 0, "noise": 0}), "gold"),
        (lambda: hb.subscribers(fitted().at(customers()[:2]), 3), "yet to join"),
        (lambda: hb.outlook(base(), "plan + start"), "holds dates"),
        (lambda: fitted().worth(customers()["price"], 0.1), "each active customer's id"),
        (lambda: fitted().score(0), "horizon is 0"),
        (lambda: fitted().worth([1, 2], 0.1), "one for each of the"),
        (lambda: hb.revenue(fitted(), 3, "usage"), "a finite price"),
        (lambda: hb.revenue(fitted(), 3, "plan"), "real numbers"),
        (lambda: hb.revenue(base().pool(), 3, "price"), "names a column"),
    ],
)
def test_bad_input(ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask()
