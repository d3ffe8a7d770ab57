"""Fits of species sampling."""

import itertools

import jax
import numpy as np
import pytest
import reference as ref
from reference import close
from scipy import special

import hbjax as hb
from hbjax import Abundances, Sequences, SpeciesSampling, Status

MODEL = SpeciesSampling(7 / 3, 5 / 4, 1 / 3)


def partitions(n, largest):
    if n == 0:
        yield ()
    for first in range(min(n, largest), 0, -1):
        yield from ((first, *rest) for rest in partitions(n - first, first))


def partition_loglik(w1, w2, alpha, sizes, missed=0):
    """The product of the step probabilities, for arrays of parameters."""
    w1, w2, alpha = (np.asarray(v, float)[..., None] for v in (w1, w2, alpha))
    joins = np.concatenate([np.arange(1, size) for size in sizes])
    factors = [w1 + alpha * np.arange(len(sizes)), joins - alpha, w2 + np.arange(missed)]
    with np.errstate(divide="ignore"):
        logs = sum(np.log(np.abs(f)).sum(-1) for f in factors)
        return logs - np.log(np.abs(w1 + w2 + np.arange(sum(sizes) + missed))).sum(-1)


def sequence_loglik(w1, w2, alpha, x):
    w1, w2, alpha = (np.asarray(v, float)[..., None] for v in (w1, w2, alpha))
    hazard = np.minimum((w1 + alpha * (np.cumsum(x) - x)) / (w1 + w2 + np.arange(len(x))), 1)
    return np.sum(special.xlogy(x, hazard) + special.xlogy(1 - x, 1 - hazard), axis=-1)


LOG_WEIGHTS = np.linspace(-7.1, 11, 19)
ALPHAS = np.linspace(0, 1 - 1e-9, 9)


def best_pitman_yor(loglik):
    return ref.polished_maximum(
        lambda t, alpha: loglik(np.exp(t) - alpha, 0, alpha), [LOG_WEIGHTS, ALPHAS]
    )


def best_of_three(loglik):
    return ref.polished_maximum(
        lambda s, t, alpha: loglik(np.exp(s), np.exp(t), alpha), [LOG_WEIGHTS, LOG_WEIGHTS, ALPHAS]
    )


def test_gene_discovery():
    fit = hb.fit(SpeciesSampling, hb.datasets.gene_discovery())
    close([*fit.params.values(), fit.loglik], [46.241151, 0, 0.66850452, -2927.396428], 1e-7)
    close(fit.model.after(959, 473).count(959).mean(), 306.31375, 1e-7)
    assert fit.n_params == 2
    assert "w1 cannot be estimated consistently" in " ".join(fit.summary().split())
    free = np.ix_([0, 2], [0, 2])
    close(fit.cov[free], np.linalg.inv(hb.observed_information(fit.model, fit.data)[free]), 1e-6)


@pytest.mark.slow
def test_gene_discovery_in_float32(float32):
    fit = hb.fit(SpeciesSampling, hb.datasets.gene_discovery())
    assert abs(fit.params["w1"] - 46.241151) < 0.02 * fit.stderr["w1"]
    assert abs(fit.params["alpha"] - 0.66850452) < 0.02 * fit.stderr["alpha"]


def test_ewens_and_its_limits():
    data = Abundances.from_counts([[0, 0, 0], [1, 1, 1], [5, 0, 0], [999, 0, 10]])
    fit = hb.fit(SpeciesSampling, data, fixed={"alpha": 0})
    assert fit.status.tolist() == [
        Status.NO_DATA,
        Status.DEGENERATE,
        Status.DEGENERATE,
        Status.INTERIOR,
    ]
    close(fit.params["w1"], [np.nan, np.inf, 0, 0.137211], 1e-5)
    close(fit.model.count(3).mean()[1:3], [3, 1])


@pytest.mark.slow
def test_every_small_partition_reaches_its_global_maximum():
    cases = [sizes for n in (3, 6, 13) for sizes in partitions(n, n)]
    fit = hb.fit(SpeciesSampling, Abundances.from_counts(cases))
    assert (fit.valid == np.array([1 < len(s) < sum(s) for s in cases])).all()
    assert (fit.params["w1"] < 0).any()
    close(fit.loglik, hb.loglik(fit.model, fit.data), 1e-12, 1e-13)
    searched = [best_pitman_yor(lambda *p, s=s: partition_loglik(*p, s)) for s in cases]
    assert (fit.loglik >= np.array(searched) - 1e-9).all()


@pytest.mark.slow
def test_three_parameters_with_missed_draws():
    cases = [(sizes, missed) for sizes in partitions(7, 7) for missed in (0, 1, 9)]
    sizes, missed = zip(*cases, strict=True)
    data = Abundances.from_counts(sizes, missed=missed)
    close(hb.loglik(MODEL, data), [partition_loglik(7 / 3, 5 / 4, 1 / 3, *case) for case in cases])
    fit = hb.fit(SpeciesSampling, data)
    assert (fit.status <= Status.DEGENERATE).all()
    assert ((fit.params["w2"] == 0) == (np.array(missed) == 0)).all()
    searched = [
        (best_of_three if n0 else best_pitman_yor)(lambda *p, c=(s, n0): partition_loglik(*p, *c))
        for s, n0 in cases
    ]
    assert (fit.loglik >= np.array(searched) - 1e-9).all()


@pytest.mark.slow
def test_sequences_of_discoveries_reach_their_global_maximum():
    rng = np.random.default_rng(0)
    cases = [np.array(x) for x in itertools.product([0, 1], repeat=5)]
    cases += list(
        (
            rng.uniform(size=(32, 24)) < rng.uniform(0.3, 1, (32, 1)) * np.arange(1, 25) ** -0.4
        ).astype(int)
    )
    data = Sequences.from_outcomes(cases)
    close(hb.loglik(MODEL, data), [sequence_loglik(7 / 3, 5 / 4, 1 / 3, x) for x in cases])
    fit = hb.fit(SpeciesSampling, data)
    assert {1, 2, 3} <= set(fit.status.tolist()) <= {0, 1, 2, 3}
    close(fit.loglik, hb.loglik(fit.model, data), 1e-12, 1e-13)
    for x, found in zip(cases, np.asarray(fit.loglik), strict=True):
        loglik = lambda *p, x=x: sequence_loglik(*p, x)
        assert (
            found >= max(best_of_three(loglik), best_pitman_yor(loglik) if x[0] else -np.inf) - 1e-9
        )


@pytest.mark.slow
def test_fisher_information_is_the_mean_of_the_observed():
    states = ref.restaurant(7 / 3, 5 / 4, 1 / 3, 5)
    data = Abundances.from_counts([sizes for _, sizes in states], missed=[n0 for n0, _ in states])
    mean = np.tensordot(list(states.values()), hb.observed_information(MODEL, data), 1)
    close(hb.fisher_information(MODEL, data[0]), mean, 1e-10, 1e-14)
    data = Sequences.from_outcomes(list(itertools.product([0, 1], repeat=5)))
    mean = np.tensordot(np.exp(hb.loglik(MODEL, data)), hb.observed_information(MODEL, data), 1)
    close(hb.fisher_information(MODEL, data[0]), mean, 1e-10, 1e-14)


def test_constructors_agree_also_under_jit():
    model = SpeciesSampling(-0.2, 0, 0.5)
    expected = partition_loglik(-0.2, 0, 0.5, (3, 1, 1))
    for build, value in [
        (Abundances.from_counts, [1, 0, 3, 1]),
        (lambda species: Abundances.from_spectrum(np.array([3, 1, 0]), species), [1, 2, 40]),
        (Abundances.from_labels, [8, 5, 8, 2, 8]),
    ]:
        close(hb.loglik(model, build(value)), expected)
        close(hb.loglik(model, jax.jit(build)(np.array(value))), expected)
    words = Abundances.from_labels([list("abaca"), list("xx")])
    close(hb.loglik(model, words.pool()), expected + partition_loglik(-0.2, 0, 0.5, (2,)))


@pytest.mark.slow
def test_replicates_recover_all_three_parameters():
    fit = hb.fit(SpeciesSampling, MODEL.sample_abundances(jax.random.key(0), 60, (300,)).pool())
    for name, truth in zip(fit.params, (7 / 3, 5 / 4, 1 / 3), strict=True):
        assert abs(fit.params[name] - truth) < 4 * fit.stderr[name] < truth
    assert "Note" not in fit.summary()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"counts\[1\] is 0.5"):
        Abundances.from_counts([1, 0.5])
    with pytest.raises(ValueError, match="0 for Abundances without `missed`"):
        hb.fit(SpeciesSampling, hb.datasets.gene_discovery(), fixed={"w2": 1})


def test_discount_with_the_concentration_fixed():
    cases = [(9, *[1] * 30), (5, 3), (6,)]
    fit = hb.fit(
        SpeciesSampling, Abundances.from_counts(cases), fixed={"w1": np.array([[3.0], [-0.2]])}
    )
    assert fit.status.tolist() == [[0, 1, 1], [0, 0, Status.DEGENERATE]]
    for w1, found in zip((3.0, -0.2), fit.loglik, strict=True):
        alphas = [np.linspace(max(-w1, 0) + 1e-12, 0.999, 30)]
        searched = [
            ref.polished_maximum(
                lambda a, w1=w1, s=s: partition_loglik(w1 + 0 * a, 0 * a, a, s), alphas
            )
            for s in cases
        ]
        close(found, searched, 1e-8, 1e-9)
