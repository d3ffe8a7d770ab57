"""The terms of the model: the columns of each, and how large its coefficients usually are.

The log-odds of leaving are a sum of four curves, each of which is a sum of terms:

    age(a) + cohort(k) + date(k - a) + young(k - a) / max(a, 1)

for the cohort whose age is k on the last date, at its age a. So k - a counts periods ago.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax.forecasting._calendar.cells import Clock
from hbjax.forecasting._calendar.renewals import Renewals

CURVES = ("age", "cohort", "date", "young")
# So many ages and dates have a coefficient of their own. Later ones are left to the smooth terms.
MOST_SINGLE = 128
# The age curve has a knot each time that the age grows by this factor.
_AGE_KNOTS = 2**0.5
# Renewals differ from each other so many times more than other ages do.
_RENEWAL_SCATTER = 4
# Random walks have a knot at every period at first, and then spans that grow by these factors.
_FINE_KNOTS = 1.05
_COARSE_KNOTS = 1.3
# With less, one odd month cannot be told from a season.
_YEARS_FOR_SEASONS = 2


class Term(NamedTuple):
    """A group of coefficients that are independent, with one standard deviation ("deviation")."""

    curve: str
    usual: float  # the centre of that deviation's prior
    most: float | None = None  # its bound; None if it is not learnt
    # Whether the factors exp(b) have the mean 1, rather than b the mean 0. A few periods in which
    # nothing was recorded would otherwise pull the forecast far down.
    mean_one: bool = False


# The deviations of walks are for a year, and that of the age curve for each unit of log age.
TERMS = {
    "level": Term("age", 5),
    "log w2": Term("age", 2),  # the paper's odds, w1 / (w2 + a - 1)
    "joining": Term("age", 3),  # leaving before the first date
    "age curve": Term("age", 0.25, 4),
    "single ages": Term("age", 0.05, 4),
    "renewals": Term("age", 3),
    "cohort trend": Term("cohort", 0.015, 0.4),
    "cohort walk": Term("cohort", 0.03, 0.4),
    "seasons": Term("date", 0.1, 2, mean_one=True),
    "calendar walk": Term("date", 0.08, 0.4),
    "shocks": Term("date", 0.05, 2, mean_one=True),
    "young walk": Term("young", 0.07, 0.4),
}


def _ramps(places: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A random walk from 0, straight between knots: each column is one span's standardised step."""
    spans = np.diff(knots)
    return ((places[:, None] - knots[:-1]) / spans).clip(0, 1) * np.sqrt(spans)


def _walk(size: int, growth: float, clock: Clock) -> np.ndarray:
    """The columns of a random walk that runs backward from the present, with time in years.

    The knots do not depend on `size`, so padding changes nothing.
    """
    knots = [0]
    while knots[-1] < size - 1:
        knots.append(max(knots[-1] + 1, int(knots[-1] * growth)))
    year = clock.periods_in_a_year
    return _ramps(np.arange(size) / year, np.array(knots) / year)


def columns_of(
    clock: Clock, size: int, renewals: Renewals, time_of_year: Array, dates_seen: Array
) -> dict[str, Array]:
    """Each term's matrix, with a row for each age, cohort or date, in the order of `TERMS`.

    The column of "log w2" is left at 0, since it depends on the coefficient.
    """
    dtype = time_of_year.dtype
    places = np.arange(size)
    log_age = np.log(places.clip(1))
    age_knots = np.arange(0, log_age[-1] + np.log(_AGE_KNOTS), np.log(_AGE_KNOTS))
    single = np.eye(size, min(size, MOST_SINGLE))
    renewing = renewals.counts(jnp.asarray(places - 1, dtype), jnp.asarray(places, dtype))
    columns = {
        "level": np.ones((size, 1)),
        "log w2": np.zeros((size, 1)),
        "joining": single[:, :1],
        "age curve": _ramps(log_age, age_knots),
        "single ages": jnp.where(renewing[:, :1] > 0, _RENEWAL_SCATTER, 1) * single[:, 1:],
        "renewals": renewing,
    }
    if clock.has_calendar:
        season = clock.season_of(time_of_year, -jnp.asarray(places, dtype))
        is_long_enough = dates_seen >= _YEARS_FOR_SEASONS * clock.periods_in_a_year
        has_seasons = (clock.seasons > 1) & is_long_enough
        columns |= {
            "cohort trend": places[:, None] / clock.periods_in_a_year,
            "cohort walk": _walk(size, _COARSE_KNOTS, clock),
            "seasons": has_seasons & (season[:, None] == np.arange(clock.seasons)[None]),
            "calendar walk": _walk(size, _FINE_KNOTS, clock),
            "shocks": single,
            "young walk": _walk(size, _COARSE_KNOTS, clock),
        }
    return {name: jnp.asarray(matrix, dtype) for name, matrix in columns.items()}


def slices_of(widths: dict[str, int]) -> dict[str, slice]:
    """Where each part lies, if they are laid side by side."""
    ends = itertools.accumulate(widths.values())
    return {name: slice(end - widths[name], end) for name, end in zip(widths, ends, strict=True)}
