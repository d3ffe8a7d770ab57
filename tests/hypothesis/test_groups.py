"""`group_test`, against all permutations."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from reference import close
from scipy import stats

import hbjax as hb
from hbjax.hypothesis import group_test

KEY = jax.random.key(0)
VALUES = np.array([3.1, 4.0, 5.2, 4.4, 6.3, 5.0, 7.1])


def test_three_groups():
    groups = np.array(list("aabbbcc"))
    f_of = lambda labels: stats.f_oneway(*(VALUES[np.array(labels) == x] for x in "abc")).statistic
    every = np.array([f_of(labels) for labels in set(itertools.permutations(groups))])
    found = group_test(VALUES, groups, key=KEY)
    close(found.statistic / (1 - found.statistic) * 4 / 2, f_of(groups))
    close(found.pvalue, np.mean(every >= f_of(groups) - 1e-9), atol=0.012)


def test_pairs_are_a_test_of_signs():
    gains = np.array([0.5, 1.1, -0.2, 0.9, 0.4, 0.7])
    before = 100 * VALUES[:6]
    sums = np.abs(np.array(list(itertools.product([-1, 1], repeat=6))) @ gains)
    values = np.append(before, before + gains)
    groups = np.repeat(["before", "after"], 6)
    found = group_test(values, groups, key=KEY, strata=[*"abcdef"] * 2)
    close(found.pvalue, np.mean(sums >= gains.sum() - 1e-9), atol=0.01)
    assert group_test(values, groups, key=KEY).pvalue > 0.5
    assert group_test(np.full(12, 0.1), groups, key=KEY).pvalue == 1


@pytest.mark.slow
@pytest.mark.optimised
def test_unlike_samples_split_at_random_are_rejected_at_the_level():
    values = np.random.default_rng(0).lognormal(0, 1, (2000, 20))
    pvalues = group_test(values, [0, 1] * 10, key=KEY, replicates=399).pvalue
    assert 0.03 < np.mean(pvalues <= 0.05) < 0.07


@pytest.mark.slow
def test_groups_go_by_label():
    counts = [[9, 1, 1], [8, 2, 1], [4, 4, 3], [5, 3, 3], [0, 0, 0]]
    found = hb.diversity(hb.Abundances.from_counts(counts).with_labels(list("abcde")), [1, 2])
    groups = pd.Series(list("yxyxz"), index=list("cadbe"))
    expected = group_test(found.estimate[:, :4], list("xxyy"), key=KEY)
    close(group_test(found[:4], groups, key=KEY), expected)
    with pytest.raises(ValueError, match=r"1 of 5 samples \('e'\) have no figure"):
        group_test(found, groups, key=KEY)
    with pytest.raises(ValueError, match="has none for 'c'"):
        group_test(found[:4], groups[1:], key=KEY)


def test_refusals():
    for values, groups, strata, message in [
        (VALUES, list("ab"), None, "each of the 7 samples"),
        (VALUES, ["a"] * 7, None, "two groups or more"),
        (VALUES, list("aaabbbb"), list("aaabbbb"), "in some stratum"),
        (VALUES, list("abcdefg"), None, "needs replicates"),
        (VALUES, pd.Series(list("aaabbbb"), list("pqrstuv")), None, "samples have no labels"),
        ([1, np.nan, 3], list("aab"), None, r"values\[1\] is nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            group_test(values, groups, key=KEY, strata=strata)
    with pytest.raises(TypeError, match=r"jax.random.key\(7\)"):
        group_test(VALUES, list("aaabbbb"), key=7)
