"""Transition matrices, zeros, tails and the critical value, against the model's definition."""

import jax
import mpmath as mp
import numpy as np
import pytest
import reference as ref
from reference import close

import hbjax as hb
from hbjax import HarmonicTrials, WaitingTimes, hypothesis

W1 = 7 / 3
W2 = 5 / 4


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (HarmonicTrials(W1, W2), {}),
        (hb.PowerTrials(W1, W2, 0.7), {"power": 0.7}),
        (hb.SpeciesSampling(W1, W2, 0.4), {"alpha": 0.4}),
    ],
)
def test_transition_matrices_carry_the_law_of_the_count(model, options):
    rows = ref.count_rows(W1, W2, 6, **options)
    matrices = np.asarray(model.transition_matrix(np.arange(6), 6))
    close(np.einsum("ni,nij->nj", rows[:-1], matrices), rows[1:], 1e-13)
    close(matrices[:, :-1].sum(axis=-1), 1, 1e-15)


def test_zeros_of_the_pgf():
    for model, power in [(HarmonicTrials(W1, W2), 1.0), (hb.PowerTrials(W1, W2, 0.7), 0.7)]:
        zeros = np.asarray(model.count([5, 2]).pgf_zeros())
        close(zeros[0], np.sort(np.roots(ref.count_rows(W1, W2, 5, power)[-1][::-1]))[::-1], 1e-9)
        close(zeros[1], [*zeros[0, :2], np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="n is inf"):
        hb.PowerTrials(W1, W2, 2.0).count(np.inf).pgf_zeros()


def test_tail_constants_and_the_mode():
    law = HarmonicTrials(W1, W2).after(np.array([0, 9])).first_success()
    limits = [mp.exp(ref.logsf(W1, W2 + m, 1e30)) * mp.mpf(1e30) ** W1 for m in (0, 9)]
    close(law.tail_constant(), limits, 1e-13)
    close([law.tail_index(), law.mode()], [[W1, W1], [1, 1]])
    close(hb.FirstSuccess(1e3, 2.0).tail_constant(log=True), mp.loggamma(1002))
    close(jax.value_and_grad(lambda w2: hb.FirstSuccess(3.0, w2).tail_constant())(0.0), [0, 2])


def test_a_window_still_unpacks_into_two_laws():
    count, first = window = HarmonicTrials(W1, W2).window(pmf=[0.1, 0.2, 0.3, 0.4])
    close(window.success_time(2).sf(np.inf), count.cdf(1))
    close(window.success_time(1).pmf(2), first.pmf(2))
    with pytest.raises(ValueError, match="l is 0"):
        window.success_time(0)


@pytest.mark.slow
def test_a_late_success_in_a_long_window():
    window = HarmonicTrials(40.0, 3.0).window(p=1e-4)
    close(window.success_time(300).logcdf(np.inf), window.count.logsf(299), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"alternative": "less", "parameter": "w2"}])
def test_critical_value_of_the_distance_test(options):
    pmf = ref.first_success_pmf(ref.hazards(W1, W2, 12))[1:]
    counts = np.random.default_rng(0).multinomial(20_000, [*pmf, 1 - pmf.sum()], 2048)
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts(counts[:, :-1], counts[:, -1]))
    null = HarmonicTrials(W1, W2)
    value = hypothesis.distance_critical_value(fit[0], null, **options)
    gaps = np.asarray(fit.params["w1"]) - W1, np.asarray(fit.params["w2"]) - W2
    rejected = gaps[1] < value if options else np.hypot(*gaps) > value
    assert 0.035 <= rejected.mean() <= 0.065
    assert (rejected == (hypothesis.distance_test(fit, null, **options).pvalue < 0.05)).all()
    simulated = hypothesis.distance_critical_value(
        fit[0], null, method="monte_carlo", key=jax.random.key(0), **options
    )
    close(simulated, value, 0.08)
