"""Success times, gaps, their transitions, and the simulators of trials."""

import jax
import mpmath as mp
import numpy as np
import pytest
import reference as ref
from reference import chi_square_pvalue, close
from scipy import stats

from hbjax import HarmonicTrials, PowerTrials, SpeciesSampling

W1 = 7 / 3
W2 = 5 / 4
MODEL = HarmonicTrials(W1, W2)
MODELS = [
    (MODEL, {}),
    (PowerTrials(W1, W2, 0.6), {"power": 0.6}),
    (SpeciesSampling(W1, W2, 1 / 3), {"alpha": 1 / 3}),
]


@pytest.mark.parametrize(("model", "extra"), MODELS)
@pytest.mark.slow
def test_tables_and_transitions(model, extra):
    close(model.count_table(9), ref.count_rows(W1, W2, 9, **extra))
    table = model.success_time_table(3, 9)
    close(table[:, 1:].T, [ref.success_time_pmf(W1, W2, l, 9, **extra) for l in (1, 2, 3)])
    times = np.arange(2, 9)
    steps = model.next_success_time(2, times[:, None]).pmf(np.arange(10)[None])
    close(table[times, 2] @ steps, table[:, 3])


def test_corrected_transitions_of_the_failures():
    close(MODEL.success_time_table(3, 9)[4, 3], 0.142045, 1e-5)
    close(MODEL.next_failures_before(2, 1).sf(2), 0.446933, 1e-5)
    close(MODEL.next_failures_before(2, [1, 0]).pmf([2, 0]), [0.198637, 0.417910], 1e-5)


def test_late_success_times():
    # For records, P(K_2 > n) = 1 / n and P(K_3 > n) = (1 + H_(n-1)) / n.
    law = HarmonicTrials(1.0, 0.0).success_time(np.array([2, 3]))
    close(law.logsf(1e15), [-mp.log(1e15), mp.log((1 + mp.harmonic(1e15 - 1)) / 1e15)], 1e-13)
    close(law.mean(), [np.inf, np.inf])


def gap_sf(w1, w2, l, i):
    with mp.workdps(i // 2 + 60):
        w1 = mp.mpf(w1)
        w2 = mp.mpf(w2)
        total = 0
        term = mp.mpf(1)
        for k in range(i + 1):
            total += term * (w1 / (w1 + k)) ** (l - 1)
            term *= -(i - k) * (w1 + k) / ((k + 1) * (w1 + w2 + k))
        return total


def test_gaps_by_recursion():
    close([MODEL.gap(2).pmf(1), MODEL.gap(3).pmf(1)], [0.455814, 0.319070], 1e-5)
    close(HarmonicTrials(1.0, 0.0).gap(2).sf(1), 0.5)
    close(
        MODEL.gap(6).logsf([1, 30, 700]),
        [mp.log(gap_sf(W1, W2, 6, i)) for i in (1, 30, 700)],
        1e-12,
    )


@pytest.mark.slow
def test_gaps_by_integration():
    w1, w2 = np.array([[W1, 1, 0.02, 80, 1e9], [W2, 0, 0.3, 5, 4e9]])
    i = [1, 700, 300, 200, 40]
    for l in (2, 7):
        values = HarmonicTrials(np.append(w1, 1), np.append(w2, 0)).gap(l).logsf(np.append(i, 1e15))
        close(
            values[:-1],
            [mp.log(gap_sf(*case, l, j)) for *case, j in zip(w1, w2, i, strict=True)],
            1e-10,
        )
        if l == 2:
            close(values[-1], -np.log(1e15 + 1), 1e-11)


@pytest.mark.parametrize(("model", "extra"), MODELS)
@pytest.mark.slow
def test_simulated_outcomes_and_success_times(model, extra):
    key = jax.random.key(4)
    outcomes = model.sample(key, 12, (20_000,))
    assert chi_square_pvalue(outcomes.sum(axis=1), ref.count_rows(W1, W2, 12, **extra)[-1]) > 1e-4
    times = model.sample_success_times(key, 3, (20_000,))
    assert (np.diff(times) >= 1).all()
    assert chi_square_pvalue(times[:, 2], ref.success_time_pmf(W1, W2, 3, 200, **extra)) > 1e-4


def test_simulators_broadcast_under_jit_and_vmap():
    def simulate(key, w1):
        model = SpeciesSampling(w1, np.array([0.0, 1.0]), 0.5)
        return (
            model.sample(key, 4, (3,)),
            model.sample_success_times(key, 5, (3,)),
            model.count(1e4).sample(key, (3,)),
        )

    keys = jax.random.split(jax.random.key(0), 2)
    outcomes, times, counts = jax.jit(jax.vmap(simulate))(keys, np.array([2.0, -2.0]))
    assert (outcomes.shape, times.shape, counts.shape) == ((2, 3, 2, 4), (2, 3, 2, 5), (2, 3, 2))
    assert (times[0, :, 0, 0] == 1).all()
    assert all(np.isnan(x[1]).all() and np.isfinite(x[0]).all() for x in (outcomes, times, counts))


@pytest.mark.slow
def test_counts_of_1e15_trials_are_drawn_without_visiting_them():
    law = MODEL.count(1e15)
    assert (
        chi_square_pvalue(law.sample(jax.random.key(0), (20_000,)), law.pmf(np.arange(160))) > 1e-4
    )


@pytest.mark.slow
def test_standardised_success_times_are_nearly_normal():
    key = jax.random.key(5)
    l = 1000
    for model in [HarmonicTrials(5.0, 1.0), PowerTrials(W1, W2, 0.2)]:
        z = model.standardized_success_time(l, model.success_time(l).sample(key, (400,)))
        assert abs(z.mean()) < 0.5
        assert stats.kstest((z - z.mean()) / z.std(), "norm").pvalue > 1e-4
        assert 0.7 < z.std() < 1.15
