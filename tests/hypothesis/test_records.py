"""Ties, and the test that shuffles years."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import hbjax as hb
from hbjax.hypothesis import records_permutation_test

KEY = jax.random.key(0)


def records_and_ties(series):
    seen = [x for x in series if not np.isnan(x)]
    steps = [x - max(seen[:i], default=-np.inf) for i, x in enumerate(seen)]
    return sum(step > 0 for step in steps), steps.count(0)


@given(st.lists(st.sampled_from([1.0, 2.0, 3.0, 4.0, np.nan]), min_size=1, max_size=12))
def test_ties_are_counted(series):
    data = hb.Sequences.from_records(series)
    assert (data.successes, data.ties) == records_and_ties(series)
    assert hb.Sequences.from_records(-np.array(series), lower=True).ties == data.ties


def test_ties_are_reported_and_years_checked():
    data = hb.Sequences.from_records([[3, 3, 4, 4], [1, 2, 2, 0]], years=[1990, 1991, 1995, 1996])
    assert repr(data.pool()) == "Sequences(8 trials, 4 records, 3 ties)"
    assert np.isnan(hb.Sequences.from_outcomes([1, 0]).ties)
    with pytest.raises(ValueError, match=r"years\[1\] is 1990, but must be finite, and later"):
        hb.Sequences.from_records([1, 2], years=[1991, 1990])
    with pytest.raises(ValueError, match=r"years has shape \(1,\)"):
        hb.Sequences.from_records([1, 2], years=[1991])


@pytest.mark.slow
def test_a_fit_of_records_says_what_it_cannot_do():
    fit = hb.fit(hb.HarmonicTrials, hb.Sequences.from_records([3, 3, 4, 1, 2, 5, 0, 0]))
    assert "cannot forecast a trend" in fit.summary()
    assert "1 tie with a record" in fit.summary()


@pytest.mark.slow
def test_the_pvalue_is_that_of_all_orders_of_the_years():
    table = np.array([[1, 2, 2, 3, 1, 4], [0, 1, np.nan, 1, 2, 2], [5, 3, 4, 5, 6, 6]])
    count = lambda rows: sum(records_and_ties(row)[0] for row in rows)
    counts = np.array([count(table[:, order]) for order in itertools.permutations(range(6))])
    test = lambda x, **options: records_permutation_test(x, key=KEY, replicates=40_000, **options)
    greater = test(table, alternative="greater")
    close(greater, [count(table), np.mean(counts >= count(table))], 0, 0.005)
    close(test(table, alternative="less").pvalue, np.mean(counts <= count(table)), 0, 0.005)
    close(test(-table, lower=True, alternative="greater"), greater)
    close(jax.jit(test)(table).pvalue, 2 * greater.pvalue)
    with jax.enable_x64(False):  # the values differ by less than float32 can hold
        assert test(1 + 1e-10 * table).statistic == count(table)


@pytest.mark.slow
def test_alike_and_rounded_days_keep_the_level():
    rng = np.random.default_rng(0)
    days = np.round(2 * rng.normal(size=(400, 1, 30)) + rng.normal(size=(400, 40, 30)))
    assert np.mean(records_permutation_test(days, key=KEY, replicates=200).pvalue < 0.05) < 0.08
    independent = hb.hypothesis.records_test(hb.Sequences.from_records(days[:10]).pool())
    assert np.mean(independent.pvalue < 0.05) > 0.5
    warming = records_permutation_test(
        days + 0.3 * np.arange(30)[None, None], key=KEY, replicates=200
    )
    assert np.mean(warming.pvalue < 0.05) > 0.5


def test_series_of_unequal_length_are_refused():
    with pytest.raises(ValueError, match="the same years"):
        records_permutation_test([[1, 2, 3], [1, 2]], key=KEY)
