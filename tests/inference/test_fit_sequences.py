"""Fits of sequences and walks under the harmonic and the power model."""

import itertools

import jax
import numpy as np
import pytest
import reference as ref
from reference import close
from scipy import special

import hbjax as hb
from hbjax import DisasterWalk, HarmonicTrials, PowerTrials, Sequences, Status, WaitingTimes, Walks

W1 = 7 / 3
W2 = 5 / 4
ALL = [x for n in range(1, 11) for x in itertools.product([0, 1], repeat=n)]


@pytest.fixture(scope="module")
def every_short_sequence():
    return hb.fit(HarmonicTrials, Sequences.from_outcomes(ALL))


@pytest.mark.slow
def test_global_maximum_of_every_short_sequence(every_short_sequence):
    fit = every_short_sequence
    assert (fit.status <= Status.DEGENERATE).all()
    close(fit.loglik, hb.loglik(fit.model, fit.data), 1e-13, 1e-20)
    # The log-likelihood is linear in the outcomes, so one fine grid serves every sequence.
    w, share = np.meshgrid(np.exp(np.linspace(-7, 12, 500)), np.linspace(0.002, 1 - 1e-13, 500))
    hazard = (w * share).reshape(-1, 1) / (w.reshape(-1, 1) + np.arange(10))
    logs = np.concatenate([np.log(hazard), np.log1p(-hazard)], axis=1)
    x = np.array(
        [
            np.concatenate([np.pad(v, (0, 10 - len(s))) for v in (np.array(s), 1 - np.array(s))])
            for s in ALL
        ]
    )
    searched = np.concatenate([(part @ logs.T).max(axis=1) for part in np.array_split(x, 32)])
    assert (fit.loglik >= searched - 1e-12).all()
    assert (fit.loglik <= searched + 0.03).all()


ROOT2 = 2**0.5
CORRECTED = {
    (0, 0, 1): ((0, 1 / 3), 4 / 27, Status.CONSTANT_RATE),
    (0, 1, 0): ((0, 1 / 3), 4 / 27, Status.CONSTANT_RATE),
    (0, 1, 0, 0): ((0.185856274612, 0.263118248489), 0.111989539967, Status.INTERIOR),
    (0, 0, 0, 0): ((0.5, 0), 1, Status.DEGENERATE),
    (1,): ((0.5, 0.5), 1, Status.DEGENERATE),
    (1, 1): ((0, 1), 1, Status.DEGENERATE),
    (1, 0): ((1, 0), 1, Status.DEGENERATE),
    (1, 0, 1): ((ROOT2 - 1, 2 - ROOT2), 3 - 2 * ROOT2, Status.BOUNDARY),
    # Its only interior root is a saddle.
    (1, 0, 1, 0, 1): ((0, 0.6), 0.03456, Status.CONSTANT_RATE),
}


def test_rows_of_the_papers_table(every_short_sequence):
    fit = every_short_sequence[[ALL.index(x) for x in CORRECTED]]
    theta, likelihood, status = zip(*CORRECTED.values(), strict=True)
    close(fit.theta, theta, 1e-10)
    close(np.exp(fit.loglik), likelihood, 1e-10)
    assert fit.status.tolist() == list(status)
    beaten_interior = every_short_sequence[ALL.index((1, 0, 0, 0, 1, 0, 1, 0))]
    close(list(beaten_interior.params.values()), [1.253538, 0], 1e-6)


def test_sibuya_root_beyond_the_edge():
    fit = hb.fit(HarmonicTrials, Sequences.from_outcomes([1, 1, 0]), fixed={"w": 1})
    assert (fit.status, fit.params["w1"], fit.params["w2"]) == (Status.BOUNDARY, 1, 0)


@pytest.mark.slow
def test_records_and_sparse_successes():
    fit = hb.fit(HarmonicTrials, hb.datasets.record_warm_years())
    close([*fit.params.values(), fit.loglik], [2.0182445, 0, -42.73607741], 1e-7)
    assert "cannot be estimated consistently" in " ".join(fit.summary().split())
    times = [2, 4, 9, 15, 30, 70, 150, 300, 700, 2000, 5000, 1e4, 3e4, 1e5, 5e5]
    fit = hb.fit(HarmonicTrials, Sequences.from_success_times(times, 1e6))
    close([fit.model.w, fit.model.w2], [2.294804, 1.160013], 1e-6)


def test_information_about_w2_is_bounded():
    data = Sequences.from_success_times([1], np.array([100, 1e6]))
    close(hb.fisher_information(HarmonicTrials(W1, W2), data)[:, 1, 1], [0.26021, 0.26032], 2e-5)


def test_constructors_agree_also_under_jit():
    x = np.array([1, 0, 1, 1, 0, 0])
    model = HarmonicTrials(W1, W2)
    expected = ref.table_loglik(W1, W2, x, 1 - x)
    for build, value in [
        (Sequences.from_outcomes, [1, 0, 1, 1, 0, 0, np.nan]),
        (lambda t: Sequences.from_success_times(t, 6), [4, 1, np.nan, 3, np.inf]),
        (Sequences.from_records, [np.nan, 1, 1, 2, np.nan, 3, 0, 3]),
        (lambda s: Sequences.from_records(s, lower=True), [5, 6, 4, 3, 3, 9]),
        (Sequences.from_tokens, [7, 7, 2, 9, 2, 7]),
    ]:
        close(hb.loglik(model, build(value)), expected)
        close(hb.loglik(model, jax.jit(build)(np.array(value))), expected)
    words = Sequences.from_tokens([list("aabcba"), ["x"]])
    close(hb.loglik(model, words), [expected, np.log(W1 / (W1 + W2))])
    gappy = Sequences.from_outcomes([1, np.nan, 1, 1, 0, 0])
    close(hb.loglik(model, gappy), expected - np.log((W2 + 1) / (W1 + W2 + 1)))
    assert (gappy.size, gappy.successes) == (5, 3)


def power_maximum(successes, failures):
    def loglik(log_w, logit, log_power):
        w = np.exp(log_w)[..., None]
        m = np.arange(len(successes), dtype=float)
        against = w * special.expit(-logit)[..., None] + m ** np.exp(log_power)[..., None]
        weight = w * special.expit(logit)[..., None]
        return np.sum(
            special.xlogy(successes, weight)
            + special.xlogy(failures, against)
            - (successes + failures) * np.log(weight + against),
            -1,
        )

    axes = [np.linspace(-5, 25, 21), np.append(np.linspace(-4, 4, 9), 30), np.linspace(-4, 2.5, 12)]
    return ref.polished_maximum(lambda *x: loglik(*map(np.asarray, x)), axes)


@pytest.mark.slow
def test_power_fits_never_lose_to_a_grid_search():
    rng = np.random.default_rng(0)
    hazard = ref.hazards(2, 1, 14, 0.8)
    x = (rng.uniform(size=(96, 4, 14)) < hazard).astype(float)
    x[:48, 1:] = np.nan
    fit = hb.fit(PowerTrials, Sequences.from_outcomes(x).pool())
    assert set(fit.status.tolist()) == {Status.INTERIOR, Status.BOUNDARY, Status.DEGENERATE}
    searched = [power_maximum((rows == 1).sum(0), (rows == 0).sum(0)) for rows in x]
    assert (fit.loglik >= np.array(searched) - 1e-8).all()
    close(hb.loglik(fit.model, fit.data), fit.loglik, 1e-3, 1e-3)


@pytest.mark.slow
def test_power_likelihood_and_information_of_long_waits():
    model = PowerTrials(W1, W2, 0.8)
    times = np.asarray(model.first_success().sample(jax.random.key(0), (3000,)), int)
    data = WaitingTimes.from_times(
        np.append(times, 50_000),
        censored=np.arange(3001) == 3000,
        weights=np.append(np.ones(3000), 0.01),
    )
    successes, failures = (np.pad(v, (0, 50_000 - len(v))) for v in ref.table_of_times(times))
    close(hb.loglik(model, data), ref.table_loglik(W1, W2, successes, failures + 0.01, 0.8), 1e-13)
    fit = hb.fit(PowerTrials, data)
    assert abs(fit.params["power"] - 0.8) < 4 * fit.stderr["power"]
    close(fit.cov, np.linalg.inv(hb.observed_information(fit.model, data)), 1e-5)


def bernoulli_information(visits, power):
    m = np.arange(len(visits), dtype=float)
    against = W2 + m**power
    hazard = ref.hazards(W1, W2, len(m), power)
    score = np.stack([np.full_like(m, 1 / W1), -1 / against, -special.xlogy(m**power, m) / against])
    return (score * visits * hazard * (1 - hazard)) @ score.T


@pytest.mark.slow
def test_walks():
    walk = DisasterWalk(W1, W2, 0.7)
    data = Walks.from_paths([[0, 1, 2, 0, 0, 1], [3, 4, 0]]).pool()
    close(hb.loglik(walk, data), ref.table_loglik(W1, W2, [1, 0, 1, 0, 1], [2, 1, 0, 1, 0], 0.7))
    matrix = ref.walk_matrix(W1, W2, 0.7, 9)
    visits = sum(
        np.linalg.matrix_power(matrix, t)[start]
        for start, steps in [(0, 5), (3, 2)]
        for t in range(steps)
    )
    close(hb.fisher_information(walk, data), bernoulli_information(visits, 0.7))
    fit = hb.fit(DisasterWalk, Walks.from_paths(walk.sample(jax.random.key(0), 5000, (8,))).pool())
    for name, truth in zip(fit.params, (W1, W2, 0.7), strict=True):
        assert abs(fit.params[name] - truth) < 4 * fit.stderr[name]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sequences.from_outcomes([0, 2]), r"x\[1\] is 2, but must be 0, 1 or NaN"),
        (lambda: Sequences.from_success_times([1, 7], 5), r"times\[1\] is 7.*from 1 to n"),
        (lambda: Sequences.from_success_times([2, 2], 5), "only once"),
        (lambda: Sequences.from_tokens("one string"), "split it first"),
        (lambda: Walks.from_paths([0, 1, 3]), r"paths\[2\] is 3.*one more than"),
        (
            lambda: hb.fit(hb.SpeciesSampling, Sequences.from_outcomes([1, np.nan, 0])),
            "every trial",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_senseless_pair_names_those_that_make_sense():
    with pytest.raises(TypeError, match=r"no model for WaitingTimes.*DisasterWalk with Walks"):
        hb.fit(DisasterWalk, hb.datasets.conception())
