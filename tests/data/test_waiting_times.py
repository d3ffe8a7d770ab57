"""The constructors of WaitingTimes, and its likelihood and information."""

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import hbjax as hb
from hbjax import WaitingTimes

W1 = 7 / 3
W2 = 5 / 4
MODEL = hb.HarmonicTrials(W1, W2)

subjects = st.lists(
    st.tuples(st.floats(0, 15), st.booleans(), st.floats(0, 50), st.floats(0, 0.9)),
    min_size=6,
    max_size=6,
)


@given(subjects, st.floats(-3, 6), st.floats(-3, 6))
def test_loglik_of_censored_weighted_late_times(rows, log_w1, log_w2):
    log_time, censored, weights, late = map(np.array, zip(*rows, strict=True))
    times = np.floor(10**log_time)
    entry = np.floor(times**late) - 1
    w1 = 10**log_w1
    w2 = 10**log_w2
    data = WaitingTimes.from_times(times, censored=censored, weights=weights, entry=entry)
    expected = sum(
        weight * ((ref.logsf if flag else ref.logpmf)(w1, w2, time) - ref.logsf(w1, w2, start))
        for time, flag, weight, start in zip(times, censored, weights, entry, strict=True)
    )
    close(hb.loglik(hb.HarmonicTrials(w1, w2), data), expected, 1e-12, 1e-300)


def test_three_constructors_agree_also_under_jit():
    expected = sum(n * ref.logpmf(W1, W2, t) for t, n in [(1, 5), (2, 3), (3, 1)])
    expected += 2 * ref.logsf(W1, W2, 1) + 4 * ref.logsf(W1, W2, 3)
    builders = [
        lambda x: WaitingTimes.from_counts(x * np.array([5, 3, 1]), x * np.array([2, 0, 4])),
        lambda x: WaitingTimes.from_survivors(
            x * np.array([[13, 8, 5, 4], [2, 2, np.nan, np.nan]])
        ).pool(),
        lambda x: WaitingTimes.from_times(
            x * np.array([1, 2, 3, 1, 3]), censored=[0, 0, 0, 1, 1], weights=[5, 3, 1, 2, 4]
        ),
    ]
    for build in builders:
        assert build(1).size == 15
        close(hb.loglik(MODEL, build(1)), expected, 1e-13)
        traced = jax.jit(lambda x, build=build: hb.loglik(MODEL, build(x)))
        close(traced(1.0), expected, 1e-13)
        assert np.isnan(traced(-1.0))


@pytest.mark.parametrize("column", [list, np.array, pd.Series, pd.Categorical])
def test_ragged_groups(column):
    data = WaitingTimes.from_times(
        [3, 1, 10**9, 1, 2], entry=[1, 0, 0, 0, 0], by=column(list("babbc"))
    )
    assert (data.labels, data.batch_shape) == (["a", "b", "c"], (3,))
    logpmf = lambda k: ref.logpmf(W1, W2, k)
    expected = [logpmf(1), logpmf(3) - ref.logsf(W1, W2, 1) + logpmf(1e9) + logpmf(1), logpmf(2)]
    close(hb.loglik(MODEL, data), expected, 1e-13)
    close(hb.loglik(MODEL, data["b"]), expected[1], 1e-13)
    close(hb.loglik(MODEL, data.pool()), sum(expected), 1e-13)
    assert (data[1:].labels, data[[2, 0]].labels, data[0].labels) == (["b", "c"], ["c", "a"], None)


def test_batches_broadcast_index_and_pool():
    events = np.random.default_rng(0).integers(0, 9, (2, 3, 4))
    data = WaitingTimes.from_counts(events, 2)
    failures = events.sum(-1, keepdims=True) + 2 - events.cumsum(-1)
    w1 = np.array([1.0, 2.0, 3.0])
    expected = [
        [ref.table_loglik(w1[j], W2, events[i, j], failures[i, j]) for j in range(3)]
        for i in range(2)
    ]
    close(hb.loglik(hb.HarmonicTrials(w1, W2), data), expected)
    close(hb.loglik(hb.HarmonicTrials(w1, W2), data.pool(0)), np.sum(expected, 0))
    assert (data[:, 1].batch_shape, data[..., :2].batch_shape, len(list(data))) == ((2,), (2, 2), 2)
    with pytest.raises(IndexError):
        data[2]


def test_data_keep_their_own_copy():
    events = np.array([5.0, 3.0])
    data = WaitingTimes.from_counts(events)
    before = hb.loglik(MODEL, data)
    events[0] = 50
    assert hb.loglik(MODEL, data) == before


def test_observed_information_is_the_papers_hessian():
    times = [1, 1, 2, 5, 40, 3000, 10**12]
    trigamma = lambda x, n: mp.psi(1, x) - mp.psi(1, mp.mpf(x) + n)
    a = len(times) / W1**2
    b = sum(trigamma(W2, k - 1) for k in times)
    c = sum(trigamma(W1 + W2, k) for k in times)
    data = WaitingTimes.from_times(times)
    close(hb.observed_information(MODEL, data), [[a - c, -c], [-c, b - c]], 1e-12)
    close(jax.tree.leaves(jax.hessian(hb.loglik)(MODEL, data)), [c - a, c, c, c - b], 1e-12)


def information_of_trials(at_risk, w1=W1, w2=W2):
    """The sum over trials of their Bernoulli information."""
    m = np.arange(len(at_risk))
    a = at_risk @ (1 / (w1 * (w1 + w2 + m)))
    c = at_risk @ (w1 + w2 + m) ** -2.0
    b = at_risk @ (1 / ((w2 + m) * (w1 + w2 + m)))
    return np.array([[a - c, -c], [-c, b - c]])


def survival(n, w1=W1, w2=W2):
    return np.append(1, np.cumprod(1 - ref.hazards(w1, w2, n - 1)))


def test_fisher_information_of_uncensored_times():
    data = WaitingTimes.from_times([1, 7, 2])
    information = hb.fisher_information(MODEL, data) / 3
    close(np.linalg.inv(information), [[76.185, 47.435], [47.435, 35.459]], 1e-5)
    close(information, information_of_trials(survival(10**6)), 1e-11)
    # With a tail this heavy, half of the subjects outlast the largest float.
    heavy = hb.fisher_information(hb.HarmonicTrials(1e-3, W2), data) / 3
    close(heavy[0, 0] - heavy[0, 1], 1e6, 1e-11)
    assert hb.fisher_information(hb.HarmonicTrials(1.0, 0.0), data)[1, 1] == np.inf


def test_fisher_information_follows_the_design():
    table = WaitingTimes.from_counts([5, 3, 2, 0, 0])
    close(hb.fisher_information(MODEL, table), information_of_trials(10 * survival(5)))
    triangle = WaitingTimes.from_survivors([[9, 5, 4, 1], [6, 0, 0, np.nan]]).pool()
    close(
        hb.fisher_information(MODEL, triangle),
        information_of_trials([15, 15, 15 - 6] * survival(3)),
    )
    cut_off = WaitingTimes.from_times([1, 60, 100, 100], censored=[0, 0, 1, 1])
    close(hb.fisher_information(MODEL, cut_off), information_of_trials(4 * survival(100)))
    late = WaitingTimes.from_times([2, 90, 100], censored=[0, 0, 1], entry=[0, 40, 40])
    at_risk = survival(100) * (1 + 2 * (np.arange(100) >= 40) / survival(100)[40])
    close(hb.fisher_information(MODEL, late), information_of_trials(at_risk))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WaitingTimes.from_times([0, 0, 1, 3]), r"times\[0\] is 0.*count start at 0"),
        (lambda: WaitingTimes.from_times([1, -2]), r"times\[1\] is -2"),
        (lambda: WaitingTimes.from_times([[1, 2], [1, 2.5]]), r"times\[1, 1\] is 2.5.*whole"),
        (lambda: WaitingTimes.from_times([1, np.nan]), r"times\[1\] is nan"),
        (lambda: WaitingTimes.from_times([1, None]), r"times\[1\] is nan"),
        (lambda: WaitingTimes.from_times([[1, 2], [3]]), "rectangular"),
        (lambda: WaitingTimes.from_times(3), "not one number"),
        (lambda: WaitingTimes.from_times([1, 2], weights=[1, 2, 3]), r"weights has shape \(3,\)"),
        (lambda: WaitingTimes.from_times([1, 2], weights=[[1], [2]]), "shapes differ"),
        (lambda: WaitingTimes.from_times([1, 2], weights=[1, -1]), r"weights\[1\] is -1"),
        (lambda: WaitingTimes.from_times([1, 2], censored=[0, 2]), "true or false"),
        (lambda: WaitingTimes.from_times([1, 2], entry=[0, 2]), r"entry\[1\] is 2.*before"),
        (lambda: WaitingTimes.from_times([1, 2], by=["a"]), r"by has shape \(1,\)"),
        (lambda: WaitingTimes.from_times([1, 2], by=["a", None]), r"by\[1\] is missing"),
        (lambda: WaitingTimes.from_counts([1, -1]), r"events\[1\] is -1"),
        (lambda: WaitingTimes.from_counts([1, 1], [1, 1, 1]), r"censored has shape \(3,\)"),
        (lambda: WaitingTimes.from_survivors([9, 5, 6]), r"active\[2\] is 6.*cannot rise"),
        (lambda: WaitingTimes.from_survivors([9, np.nan, 6]), r"active\[2\] is 6.*trailing NaN"),
        (lambda: WaitingTimes.from_survivors([9, -1]), r"active\[1\] is -1"),
        (lambda: WaitingTimes.from_survivors([9, 5]).pool(), "no axis -1 to pool"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
