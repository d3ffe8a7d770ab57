"""Small published data sets, for examples and tests."""

import numpy as np

from hbjax._checks import static_size
from hbjax.data import WaitingTimes

__all__ = ["conception", "retention", "retention_table"]


def retention_table() -> dict[str, np.ndarray]:
    """Subscribers still active after 0 to 12 years, per 1000, in two segments.

    From Table 1 of Fader and Hardie (2007), "How to project customer retention", Journal of
    Interactive Marketing 21(1), who took it from Berry and Linoff (2004). The source gives
    percentages, so the cohort size, and any standard error, is notional.
    """
    return {
        "regular": np.array([1000, 631, 468, 382, 326, 289, 262, 241, 223, 207, 194, 183, 173]),
        "high_end": np.array([1000, 869, 743, 653, 593, 551, 517, 491, 468, 445, 427, 409, 394]),
    }


def retention(years: int = 12) -> WaitingTimes:
    """The first `years` years of `retention_table`, as a batch of two labelled data sets."""
    years = static_size("years", years, 1, 12, "the table ends there")
    table = retention_table()
    curves = np.stack(list(table.values()))[:, : years + 1]
    return WaitingTimes.from_survivors(curves).with_labels(list(table))


def conception() -> WaitingTimes:
    """Menstrual cycles to conception, censored after 12, for smokers and non-smokers.

    Collected by Baird and Wilcox (1985), and tabulated by Weinberg and Gladen (1986),
    Biometrics 42.
    """
    events = [
        [29, 16, 17, 4, 3, 9, 4, 5, 1, 1, 1, 3],
        [198, 107, 55, 38, 18, 22, 7, 9, 5, 3, 6, 6],
    ]
    data = WaitingTimes.from_counts(np.array(events), censored=np.array([7, 12]))
    return data.with_labels(["smoker", "nonsmoker"])
