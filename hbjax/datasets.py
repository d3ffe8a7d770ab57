"""Small published data sets and one made-up log, for examples and tests."""

from __future__ import annotations

import numpy as np

from hbjax._core.checks import static_size
from hbjax.data import Abundances, Sequences, WaitingTimes, transformed

__all__ = [
    "conception",
    "gene_discovery",
    "made_up_log",
    "record_warm_years",
    "retention",
    "retention_table",
]


def retention_table() -> dict[str, np.ndarray]:
    """Subscribers still active after 0 to 12 years, per 1000, in two segments.

    From Table 1 of Fader and Hardie (2007), "How to project customer retention", Journal of
    Interactive Marketing 21(1), who took it from Berry and Linoff (2004). The source gives
    percentages, so the cohort size, and any standard error, is notional.

    Returns:
        The 13 counts of each segment, by the names "regular" and "high_end".

    Example:
        >>> import hbjax as hb
        >>> hb.datasets.retention_table()["regular"][:4].tolist()
        [1000, 631, 468, 382]
    """
    return {
        "regular": np.array([1000, 631, 468, 382, 326, 289, 262, 241, 223, 207, 194, 183, 173]),
        "high_end": np.array([1000, 869, 743, 653, 593, 551, 517, 491, 468, 445, 427, 409, 394]),
    }


def retention(years: int = 12) -> WaitingTimes:
    """The two published retention curves of `retention_table`, as data.

    Args:
        years: How many of the 12 years to keep.

    Returns:
        A batch of two `WaitingTimes`, labelled "regular" and "high_end".

    Example:
        >>> import hbjax as hb
        >>> hb.datasets.retention(years=7)["high_end"]
        WaitingTimes(1,000 subjects)
    """
    years = static_size("years", years, 1, 12, "the table ends there")
    table = retention_table()
    curves = np.stack(list(table.values()))[:, : years + 1]
    return WaitingTimes.from_survivors(curves).with_labels(list(table))


def conception() -> WaitingTimes:
    """Menstrual cycles to conception, censored after 12, for smokers and non-smokers.

    Collected by Baird and Wilcox (1985), and tabulated by Weinberg and Gladen (1986),
    Biometrics 42.

    Returns:
        A batch of two `WaitingTimes`, labelled "smoker" and "nonsmoker".

    Example:
        >>> import hbjax as hb
        >>> hb.datasets.conception().size.tolist()
        [100.0, 486.0]
    """
    events = [[29, 16, 17, 4, 3, 9, 4, 5, 1, 1, 1, 3], [198, 107, 55, 38, 18, 22, 7, 9, 5, 3, 6, 6]]
    data = WaitingTimes.from_counts(np.array(events), censored=np.array([7, 12]))
    return data.with_labels(["smoker", "nonsmoker"])


def gene_discovery() -> Abundances:
    """How often each of 473 genes was read in 959 expressed sequence tags.

    The aerobic library of Naegleria gruberi, from Susko and Roger (2004), as quoted by later
    authors.

    Returns:
        One sample, as `Abundances`.

    Example:
        >>> import hbjax as hb
        >>> hb.datasets.gene_discovery()
        Abundances(959 draws)
    """
    reads = [*range(1, 13), 16, 17, 18, 27, 55]
    genes = [346, 57, 19, 12, 9, 5, 4, 2, 4, 5, 4, 1, 1, 1, 1, 1, 1]
    return Abundances.from_spectrum(np.array(reads), np.array(genes))


def record_warm_years() -> Sequences:
    """The record warm years of 1659 (trial 1) to 2016 in the Central England Temperature series.

    The series is that of Manley (1974), continued by Parker and others (1992).

    Returns:
        One sequence with a trial for each year, and a success for each record.

    Example:
        >>> import hbjax as hb
        >>> int(hb.datasets.record_warm_years().successes)
        11
    """
    years = np.array([1659, 1660, 1661, 1666, 1686, 1733, 1834, 1949, 1990, 2006, 2014])
    records = Sequences.from_success_times(years - 1658, 2016 - 1658)
    return transformed(records, lambda form: form._replace(years=form.times + 1658))


def made_up_log() -> dict[str, np.ndarray]:
    """A simulated log of 18,000 subscriptions, from July 2022 until 2025-06-30.

    The odds of leaving in month m are 0.5 / (m + 3). They are 0.6 times that on the plan "pro",
    4 times that at yearly renewals, 1.4 times that each January, and 1.25 times that for those who
    joined in the last year. Customers leave on a monthly anniversary.

    Returns:
        The columns customer, start, end, plan and price. They are the same on every call.

    Example:
        >>> log = made_up_log()
        >>> print(log["customer"][0], log["start"][0], log["plan"][0], log["price"][0])
        C00001 2022-07-01 basic 15.0
    """
    months = 36
    each_month = 500
    count = months * each_month
    rng = np.random.RandomState(0)  # NumPy promises to keep this generator's stream
    cohort = np.arange(count) // each_month
    day = np.arange(count) % each_month * 28 // each_month
    is_pro = rng.random_sample(count) < 0.3

    age = np.arange(1, months)
    month = cohort[:, None] + age  # from July 2022
    renewal = np.where(age % 12 == 0, 4, 1)
    january = np.where(month % 12 == 6, 1.4, 1)
    plan = np.where(is_pro, 0.6, 1)
    joined_lately = np.where(cohort >= months - 12, 1.25, 1)
    odds = 0.5 / (age + 3) * renewal * january * (plan * joined_lately)[:, None]
    leaves = (rng.random_sample(odds.shape) < odds / (1 + odds)) & (month < months)

    def dated(month: np.ndarray) -> np.ndarray:
        first = np.datetime64("2022-07") + month.astype("timedelta64[M]")
        return first.astype("datetime64[D]") + day.astype("timedelta64[D]")

    ends = dated(cohort + age[leaves.argmax(axis=1)])
    return {
        "customer": np.array([f"C{number:05}" for number in range(1, count + 1)]),
        "start": dated(cohort),
        "end": np.where(leaves.any(axis=1), ends, np.datetime64("NaT", "D")),
        "plan": np.where(is_pro, "pro", "basic"),
        "price": np.where(is_pro, 40.0, 15.0),
    }
