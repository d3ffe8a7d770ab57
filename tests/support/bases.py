"""Customer bases whose truth is known."""

import numpy as np

import hbjax as hb


def harmonic(cohort, age):
    return 0.45 / (3.5 + age)


def survivors(churn, cohorts, size, ages=None, rng=None, batch=()):
    """By cohort and age, the future included. Without `rng` they are the expected numbers."""
    cohort = np.arange(cohorts)
    left = [np.broadcast_to(size, (*batch, cohorts))]
    for age in range(1, ages or cohorts):
        staying = 1 - churn(cohort, age)
        left.append(left[-1] * staying if rng is None else rng.binomial(left[-1], staying))
    return np.stack(left, axis=-1).astype(float)


def known(table):
    """The triangle on the date when the last cohort joins."""
    cohorts = table.shape[-2]
    past = np.indices((cohorts, cohorts)).sum(axis=0) < cohorts
    return np.where(past, table[..., :cohorts], np.nan)


def base_of(churn, cohorts=24, size=2000, rng=None, batch=(), **options):
    table = survivors(churn, cohorts, size, rng=rng, batch=batch)
    return hb.Cohorts.from_survivors(known(table), **options)


def active_later(table, ahead):
    """Of those who had joined by that date, how many were active so many periods after it."""
    cohort = np.arange(table.shape[-2])
    return table[..., cohort, cohort[::-1] + ahead].sum(axis=-1)


def value(churn, rate):
    """Of one who pays 1 now, and after each period that they outlast."""
    return 1 + np.cumprod((1 - churn) / (1 + rate)).sum()


def covers(found, truth):
    return (np.asarray(found.lower) <= truth) & (truth <= np.asarray(found.upper))
