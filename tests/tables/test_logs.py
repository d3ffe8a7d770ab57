"""One base of customers, as billing systems export it. Each form must give it back."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from reading import follow, hints, read
from reference import close

import hbjax as hb

UNTIL = {"until": "2025-06-30"}
LAST = pd.Timestamp("2025-06-30")
RNG = np.random.default_rng(3)
STARTS = pd.Timestamp("2023-01-01") + pd.to_timedelta(RNG.integers(0, 850, 90), "D")
PAID = RNG.geometric(RNG.beta(0.7, 3.8, 90).clip(0.005))


def later(day, months):
    return day + pd.DateOffset(months=int(months))


ENDS = pd.Series(list(map(later, STARTS, PAID)))
ENDS = ENDS.where(ENDS < LAST)
BASE = pd.DataFrame({"customer_id": [f"c{i}" for i in range(90)], "start": STARTS, "end": ENDS})
TRUTH = hb.WaitingTimes.from_dates(STARTS, ENDS, **UNTIL)
INVOICES = pd.DataFrame(
    [
        (who, later(start, k), later(start, k + 1))
        for who, start, paid in zip(BASE.customer_id, STARTS, PAID, strict=True)
        for k in range(min(paid, 40))
        if later(start, k) <= LAST
    ],
    columns=BASE.columns,
)
PAYMENTS = INVOICES.set_axis(["customer_id", "date", "amount"], axis=1).assign(amount=20)
CHANGED = BASE[PAID > 2].assign(start=lambda x: x.start + pd.Timedelta(days=20))
FORMS = {
    "invoices": INVOICES,
    "invoices in any order": INVOICES.sample(frac=1, random_state=0),
    "ends that are included": INVOICES.assign(end=INVOICES.end - pd.Timedelta(days=1)),
    "an id under any name": INVOICES.rename(columns={"customer_id": "Kunde"}),
    "changes of plan": pd.concat([BASE.assign(end=CHANGED.start.combine_first(ENDS)), CHANGED]),
    "payments": PAYMENTS,
}


def same_fit(data, truth=TRUTH):
    """The rows may be padded otherwise."""
    model = hb.HarmonicTrials(0.7, 3.8)
    assert data.size == truth.size
    close(hb.loglik(model, data), hb.loglik(model, truth), 1e-13)


@pytest.mark.parametrize("name", FORMS)
def test_a_row_that_is_no_subject_is_asked_about(name):
    text = FORMS[name].to_csv(index=False)
    same_fit(follow(text, "times", "repeats, so a row seems", **UNTIL))
    base = follow(text, "cohorts", "repeats, so a row seems", **UNTIL)
    assert (base.size, base.active) == (90, ENDS.isna().sum())


def test_late_payments_and_the_grace():
    is_renewal = PAYMENTS.customer_id.duplicated() & (PAYMENTS.date < "2025-05-01")
    delays = pd.to_timedelta(is_renewal * (np.arange(len(PAYMENTS)) % 41 == 0) * 9, "D")
    late = PAYMENTS.assign(date=PAYMENTS.date + delays)
    same_fit(read(late, "times", ..., id="customer_id", **UNTIL))
    assert read(late, "times", ["Came back", "not used"], id=1, grace=2, **UNTIL).size > 90
    gappy = INVOICES.assign(end=INVOICES.end - pd.Timedelta(days=4))
    staying, returning = hints(gappy, "times", "some 4 days after", id=1, **UNTIL)
    assert read(gappy, "times", ..., id=1, **staying, **UNTIL).size == 90
    assert read(gappy, "times", "Came back", id=1, **returning, **UNTIL).size == len(gappy)
    assert read(gappy, "times", ..., id=1, grace="4 days", **UNTIL).size == 90
    yearly = "id,paid on\na,2022-03-01\na,2023-03-02\nb,2023-05-01\nb,2024-05-01\nb,2025-05-01"
    expected = hb.WaitingTimes.from_times([2, 2], censored=[0, 1])
    same_fit(read(yearly, "times", id="id", **UNTIL), expected)


def test_who_is_late_at_the_end_stays_within_the_grace():
    text = "id,start,end\na,2025-04-25,2025-05-25\na,2025-05-25,2025-06-25"
    assert read(text, "cohorts", id="id", **UNTIL).active == 0
    assert read(text, "cohorts", "Late to renew", id="id", grace=7, **UNTIL).active == 1


@pytest.mark.parametrize("name", ["c{}", "{}", "{:08}", "k{:x}y", "é{}"])
def test_a_large_log_is_merged_as_a_small_one(name):
    copies = 60
    number = pd.factorize(INVOICES.customer_id)[0] + 90 * np.arange(copies)[:, None]
    log = pd.concat([INVOICES] * copies).assign(customer_id=list(map(name.format, number.flat)))
    log = log.sort_values("start", kind="stable").assign(invoice=np.arange(len(log)))
    text = log.to_csv(index=False)
    assert len(text) > 2**20
    for source in (text, log.to_parquet(index=False)):
        base = follow(source, "cohorts", "'customer_id' repeats", **UNTIL)
        assert (base.size, base.active) == (90 * copies, ENDS.isna().sum() * copies)
        assert len(set(base._log.ids)) == 90 * copies


@pytest.mark.parametrize("layout", ["survivors", "counts"])
def test_payments_are_no_curves(layout):
    for amounts in (20, RNG.integers(10, 50, len(PAYMENTS))):
        with pytest.raises(ValueError, match=r"each payment.*layout `times`"):
            read(PAYMENTS.assign(amount=amounts), layout)


def test_a_row_for_each_period_of_a_subject():
    text = "user_id,tenure,churned\n1,1,0\n1,2,0\n1,3,1\n2,1,0\n2,2,0"
    expected = hb.WaitingTimes.from_times([3, 2], censored=[0, 1])
    same_fit(follow(text, "times", "one period of a subject"), expected)
    assert read(text.replace("1,1,0", "1,1,1"), "times", "3 of 5 rows repeat an id").size == 5


def test_ends_that_are_only_old_renewals():
    status = np.where(ENDS.isna(), "active", "cancelled")
    stale = BASE.assign(end=ENDS.fillna(BASE.start + pd.Timedelta(days=1)), status=status)
    read(stale, "times", "too low: pass --still-active", event="status=cancelled", **UNTIL)
    same_fit(read(stale, "times", event="status=cancelled", still_active=True, **UNTIL))


def test_recency_and_t():
    whole = [sum(later(start, k) <= LAST for k in range(1, 40)) for start in STARTS]
    current = np.array(whole) + 1
    frame = pd.DataFrame({"id": range(90), "recency": np.minimum(PAID, current), "T": current})
    truth = hb.WaitingTimes.from_times(np.minimum(PAID, whole), censored=whole < PAID)
    for options in ({}, {"time": "recency"}):
        same_fit(follow(frame, "times", "has reached 'T'", **options), truth)


def test_nobody_left_or_everyone_did():
    active = BASE[ENDS.isna()]
    for layout in ("times", "cohorts"):
        read(active, layout, "Nobody left", **UNTIL)
        read(BASE.dropna(), layout, "Every row has an end", **UNTIL)
    renewing = active.assign(end=LAST + pd.Timedelta(days=9), status="active")
    assert hints(renewing, "times", "No flag helps here: Nobody left", **UNTIL) == []
    read("tenure,churned\n" + "3,1\n5,1\n" * 6, "times", "Everyone left")
    read("month,active\n0,50\n1,50\n2,50", "survivors", "Nobody left")


def test_the_censored_need_their_time():
    text = "tenure,churned\n" + "4,1\n,0\n2,1\n" * 4
    assert hints(text, "times", "censored need their time") == []
    with pytest.raises(ValueError, match="censored need their time"):
        read(text, "times", missing="")


@pytest.mark.parametrize("code", ["0", "0000-00-00", "0000-00-00 00:00:00", "1900-01-01", "never"])
def test_codes_for_no_end(code):
    same_fit(follow(BASE.to_csv(index=False, na_rep=code), "times", code[:10], **UNTIL))


@pytest.mark.parametrize("unit", ["s", "ms", "us"])
def test_the_time_of_unix(unit):
    counted = lambda x: ((x - dt.datetime(1970, 1, 1)) // pd.Timedelta(1, unit)).astype("Int64")
    log = pd.DataFrame({"created": counted(BASE.start), "ended_at": counted(ENDS)})
    same_fit(read(log.to_csv(index=False), "times", "as dates", **UNTIL))


@pytest.mark.parametrize(("name", "paid", "unpaid"), [("status", "paid", "failed"), ("Paid", 1, 0)])
@pytest.mark.parametrize("log", [PAYMENTS, INVOICES], ids=["payments", "invoices"])
def test_rows_that_were_not_paid(log, name, paid, unpaid):
    gone = BASE.dropna()
    dates = {"date": gone.end, "start": gone.end, "end": gone.end + pd.DateOffset(months=1)}
    failed = gone.assign(amount=20, **dates)[log.columns].assign(**{name: unpaid})
    text = pd.concat([log.assign(**{name: paid}), failed]).to_csv(index=False)
    terms = {"id": "customer_id", **UNTIL}
    left_out, _ = hints(text, "times", "left unpaid", **terms)
    same_fit(read(text, "times", ..., **left_out, **terms))


def test_amounts_that_say_that_a_row_is_no_usual_payment():
    for amount, warning in [(200, "far above the usual"), (-20, "below 0")]:
        odd = PAYMENTS.assign(amount=np.where(PAYMENTS.index == 7, amount, 20))
        read(odd, "cohorts", warning, id="customer_id", **UNTIL)


@pytest.mark.parametrize(("name", "days"), [("Paid on", "1D"), ("cancelled_at", "NaT")])
def test_a_second_date_beside_that_of_a_payment(name, days):
    log = PAYMENTS.assign(**{name: PAYMENTS.date + pd.Timedelta(days)})
    terms = {"id": "customer_id", "start": "date", **UNTIL}
    same_fit(follow(log.to_csv(index=False), "times", "cover the time up to", **terms))


def test_payments_every_fortnight_under_any_name():
    days = pd.date_range("2025-05-05", periods=5, freq="14D")
    rows = [(f"o{i}", day) for i in range(20) for day in days[: 2 if i < 5 else 5]]
    base = follow(pd.DataFrame(rows, columns=["org", "date"]), "cohorts", "'org' repeats", **UNTIL)
    assert (base.period, base.size, base.active) == ("week", 20, 15)


def test_the_status_of_merged_rows():
    add_on = "id,start,end,status\na,2024-01-05,,active\na,2024-03-05,2024-06-05,canceled"
    assert read(add_on, "cohorts", "overlap", id="id", event="status=canceled", **UNTIL).active == 1
    undated = f"{add_on}\nb,2024-02-01,,canceled"
    for options in ({}, {"id": "id"}):
        assert hints(undated, "times", "row 4.*says that it ended", **options, **UNTIL) == []


def test_one_invoice_with_no_end_does_not_move_the_last_day():
    log = INVOICES.assign(end=INVOICES.end.where(INVOICES.index != INVOICES.end.argmax()))
    assert read(log, "cohorts", "its latest start", id=1).active >= ENDS.isna().sum()
    read(BASE, "times", ["its first day", "starting after"], until="2025-01")


def test_a_price_that_changes_is_named():
    raised = INVOICES.assign(price=np.where(INVOICES.customer_id.duplicated(), 25, 20))
    renewed = (INVOICES.customer_id.value_counts() > 1).sum()
    base = read(raised, "cohorts", f"'price' changes within {renewed} ", id=1, **UNTIL)
    assert set(base._log.frame["price"]) == {20}
