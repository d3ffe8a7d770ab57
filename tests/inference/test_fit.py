"""Fits of waiting times."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from reference import close
from scipy import optimize

import hbjax as hb
from hbjax import HarmonicTrials, Status, WaitingTimes

RETENTION = hb.datasets.retention(years=7)
RETENTION_FITS = [[0.70407730, 0.66808835], [1.1820430, 3.8060950], [-1680.265188, -1611.158147]]
CONCEPTION_FITS = [[3.0189599, 2.9879634], [7.9421547, 4.3339871], [-218.7718561, -890.3917497]]


def figures(fit):
    return [*fit.params.values(), fit.loglik]


def test_published_tables():
    fit = hb.fit(HarmonicTrials, RETENTION)
    close(figures(fit), RETENTION_FITS, 1e-7)
    close(figures(hb.fit(HarmonicTrials, hb.datasets.conception())), CONCEPTION_FITS, 1e-7)
    assert fit.valid.all()
    close(fit.cov, np.linalg.inv(hb.observed_information(fit.model, RETENTION)), 1e-6)
    close(fit.stderr["w2"] ** 2, fit.cov[:, 1, 1])
    close([fit.aic, fit.bic], [4 - 2 * fit.loglik, 2 * np.log(1000) - 2 * fit.loglik])
    close(fit.loglik, hb.loglik(fit.model, RETENTION), 1e-14)


def test_pooled_cohorts():
    curve = np.array([10000, 8000, 6480, 5307, 4391])
    triangle = np.where(np.add.outer(range(5), range(5)) < 5, curve, np.nan)
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_survivors(triangle).pool())
    close(figures(fit), [3.7981258, 15.191908, -40255.83728], 1e-7)


@pytest.mark.slow
def test_float32_is_within_a_fiftieth_of_a_standard_error(float32):
    for data, expected in [
        (hb.datasets.retention(7), RETENTION_FITS),
        (hb.datasets.conception(), CONCEPTION_FITS),
    ]:
        fit = hb.fit(HarmonicTrials, data)
        assert fit.loglik.dtype == np.float32
        for name, value in zip(fit.params, expected, strict=False):
            assert (np.abs(fit.params[name] - np.array(value)) < 0.02 * fit.stderr[name]).all()


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05), optax.chain(hb.newton())])
@pytest.mark.slow
def test_other_optimizers_reach_the_same_answer(optimizer):
    rng = np.random.default_rng(2)
    data = WaitingTimes.from_counts(rng.poisson(20 / np.arange(1, 7), (64, 6)), rng.poisson(4, 64))
    expected = hb.fit(HarmonicTrials, data)
    fit = hb.fit(HarmonicTrials, data, optimizer=optimizer)
    assert {Status.INTERIOR, Status.CONSTANT_RATE} == set(fit.status.tolist())
    close(figures(fit), figures(expected), 1e-7)


def test_an_optimizer_that_stops_short_is_reported():
    fit = hb.fit(HarmonicTrials, RETENTION, optimizer=optax.sgd(1e-9), max_steps=5)
    assert (fit.status == Status.NOT_CONVERGED).all()
    assert np.isnan(figures(fit)).all()


TABLES = {
    "geometric": ([500, 250, 125], 125, Status.CONSTANT_RATE, (0, 1 / 2)),
    "rising": ([100, 200, 300], 400, Status.CONSTANT_RATE, (0, 3 / 13)),
    "empty": ([0, 0, 0], 0, Status.NO_DATA, (np.nan, np.nan)),
    "no success": ([0, 0, 0], 4, Status.DEGENERATE, (0.5, 0)),
    "no failure": ([5, 0, 0], 0, Status.DEGENERATE, (0.5, 0.5)),
    "first trial only": ([5, 0, 0], 3, Status.DEGENERATE, (1, 0)),
    # The hazards 1/2, 1/3, 1/4 are met exactly by w1 = w2 = 1.
    "ordinary": ([6, 2, 1], 3, Status.INTERIOR, (1 / 3, 1 / 3)),
}


@pytest.mark.parametrize("scale", [1, 1e6, 1e-3])
def test_every_status_in_one_batch(scale):
    events, censored, status, theta = map(np.array, zip(*TABLES.values(), strict=True))
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts(scale * events, scale * censored))
    assert fit.status.tolist() == status.tolist()
    close(fit.theta, theta, 1e-12)
    close(fit.params["w1"], [np.inf, np.inf, np.nan, 0, 1, 0, 1])
    assert np.isnan(fit.stderr["w1"][:-1]).all()
    # The model predicts as the limit does, and its likelihood is the supremum.
    close(fit.model.first_success().sf(3), [1 / 8, (10 / 13) ** 3, np.nan, 1, 0, 3 / 8, 1 / 4])
    close(hb.loglik(fit.model, fit.data), fit.loglik, 1e-13, 1e-20)
    assert "rising hazard is outside the model" in " ".join(fit[1].summary().split())


@pytest.mark.slow
def test_limit_beats_a_local_maximum():
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_times([4, 100]))
    assert fit.status == Status.CONSTANT_RATE
    close(np.exp(fit.loglik), 5.1028e-5, 1e-4)
    assert fit.loglik > hb.loglik(HarmonicTrials(0.90129, 15.37301), fit.data)


def test_large_weights_are_not_expanded():
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_times([1, 2, 3], weights=[1e9, 3e8, 1e8]))
    close(fit.loglik / 1e8, ref.table_maximum([10, 3, 1], [4, 1, 0]), 1e-6)


def test_late_entry_can_reach_the_ewens_edge():
    # The hazards 1/2 and 1/10 at trials 2 and 3 fall faster than any w2 >= 0 allows.
    data = WaitingTimes.from_times([2, 3, 3], censored=[0, 0, 1], weights=[1.0, 0.1, 0.9], entry=1)
    fit = hb.fit(HarmonicTrials, data)
    best = optimize.minimize_scalar(
        lambda w1: -ref.table_loglik(w1, 0, [0, 1, 0.1], [0, 1, 0.9]), bounds=(0.1, 9)
    )
    assert (fit.status, fit.params["w2"]) == (Status.BOUNDARY, 0)
    close(fit.params["w1"], best.x, 1e-5)
    assert np.isnan(fit.stderr["w2"])
    assert fit.stderr["w1"] > 0


@pytest.mark.slow
def test_tiny_samples_never_lose_to_a_grid_search():
    rng = np.random.default_rng(3)
    times = np.minimum(rng.geometric(rng.beta(0.7, 2, (400, 10)).clip(1e-6)), 300)
    used = np.arange(10) < rng.integers(2, 11, (400, 1))
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_times(times, weights=used))
    assert (fit.status <= Status.DEGENERATE).all()
    close(fit.loglik, hb.loglik(fit.model, fit.data), 1e-12, 1e-20)
    searched = [
        ref.table_maximum(*ref.table_of_times(t[u])) for t, u in zip(times, used, strict=True)
    ]
    assert (fit.loglik >= np.array(searched) - 1e-9).all()


@pytest.mark.slow
def test_a_million_times_up_to_1e15():
    law = hb.FirstSuccess(0.3, 2.0)
    draws = np.asarray(law.sample(jax.random.key(0), (10**6,)))
    times = np.minimum(draws, 1e15)
    censored = draws > 1e15
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_times(times, censored=censored))
    assert censored.any()
    assert abs(fit.params["w1"] - 0.3) < 4 * fit.stderr["w1"]
    fitted = fit.model.first_success()
    close(fit.loglik, np.where(censored, fitted.logsf(times), fitted.logpmf(times)).sum(), 1e-13)


@pytest.mark.parametrize(
    ("fixed", "weights"),
    [
        ({"w2": 1.0}, lambda x: (x, 1.0)),
        ({"w1": 0.5}, lambda x: (0.5, x)),
        ({"w": 1.0}, lambda x: (x / (1 + x), 1 / (1 + x))),
    ],
)
def test_fixed_parameters(fixed, weights):
    curve = hb.datasets.retention_table()["regular"][:8]
    loss = lambda x: -ref.table_loglik(*weights(x), -np.diff(curve), curve[1:])
    best = optimize.minimize_scalar(loss, bounds=(0.01, 20), options={"xatol": 1e-9})
    fit = hb.fit(HarmonicTrials, RETENTION[0], fixed=fixed)
    close(figures(fit), [*weights(best.x), -best.fun], 1e-6)
    close(fit.aic, 2 + 2 * best.fun)


def test_fixed_values_broadcast_and_may_leave_nothing_free():
    w2 = np.array([0.0, 1.0, 2.0])
    fit = hb.fit(HarmonicTrials, RETENTION[0], fixed={"w": 3.0, "w2": w2})
    assert fit.status.tolist() == [Status.BAD_DATA, Status.INTERIOR, Status.INTERIOR]
    close(fit.loglik[1:], hb.loglik(HarmonicTrials(3 - w2[1:], w2[1:]), RETENTION[0]))
    assert fit[2].stderr["w1"] == 0


@pytest.mark.slow
def test_under_jit_and_vmap_bad_data_spares_its_neighbours():
    curves = np.array([*hb.datasets.retention_table().values(), np.arange(13)], float)[:, :8]
    fit = jax.jit(jax.vmap(lambda c: hb.fit(HarmonicTrials, WaitingTimes.from_survivors(c))))(
        curves
    )
    assert fit.status.tolist() == [Status.INTERIOR, Status.INTERIOR, Status.BAD_DATA]
    close(np.array(figures(fit))[:, :2], RETENTION_FITS, 1e-7)


@pytest.mark.slow
def test_simulate_summarise_and_fit_in_one_program():
    @jax.jit
    def study(key):
        times = hb.FirstSuccess(0.1, 2.0).sample(key, (4, 300))
        return times, hb.fit(HarmonicTrials, WaitingTimes.from_times(times))

    times, fit = study(jax.random.key(0))
    assert times.max() > 1e20
    close(fit.loglik, fit[:, None].model.first_success().logpmf(times).sum(1), 1e-13)
    assert (jnp.abs(fit.params["w1"] - 0.1) < 4 * fit.stderr["w1"]).all()


@pytest.mark.slow
def test_one_compilation_serves_every_large_batch(compilations):
    def fit(size):
        events = np.random.default_rng(size).poisson([40, 15, 9, 5, 4], (size, 5))
        result = hb.fit(HarmonicTrials, WaitingTimes.from_counts(events, 30))
        return result.summary(), result

    fit(5000)
    assert len(compilations) == 2  # the fit, and the summary's check
    summary, result = fit(7001)
    assert len(compilations) == 2
    assert "7,001 sets" in summary
    assert len(summary.splitlines()) < 25
    close(result.loglik, hb.loglik(result.model, result.data), 1e-13)


def test_a_fit_keeps_its_own_copy_of_what_is_fixed():
    held = np.array([1.0, 2.0])
    result = hb.fit(HarmonicTrials, WaitingTimes.from_counts([9, 4, 2], 30), fixed={"w2": held})
    held *= 10
    assert result.fixed["w2"].tolist() == [1, 2]


def test_empty_batch():
    assert hb.fit(HarmonicTrials, WaitingTimes.from_counts(np.zeros((0, 4)))).loglik.shape == (0,)


def test_reports():
    fit = hb.fit(HarmonicTrials, RETENTION.with_labels(["<b>\x1b[2J", "high_end"]))
    assert repr(fit["high_end"]).startswith("Fit(HarmonicTrials, w1=0.668088, w2=3.80609")
    assert "0.4928 to 0.9057" in fit["high_end"].summary()
    assert "\x1b" not in fit.summary()
    assert "&lt;b&gt;" in fit._repr_html_()
    close(fit.to_frame().loc["high_end", ["w1", "w2"]].astype(float), [0.66808835, 3.8060950], 1e-7)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fixed": {"beta": 1}}, ValueError, "unknown name 'beta'; HarmonicTrials has w1, w2, w"),
        ({"fixed": {"w2": -1}}, ValueError, r"fixed\['w2'\] is -1"),
        ({"fixed": {"w": 1, "w1": 2}}, ValueError, r"fixed\['w2'\] is -1"),
        ({"fixed": {"w2": [1, 2, 3]}}, ValueError, "do not broadcast"),
        ({"optimizer": "lbfgs"}, TypeError, "optax transformation"),
        ({"model": HarmonicTrials(1, 1)}, TypeError, "model class"),
        ({"data": [1, 2]}, TypeError, "from_times"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        hb.fit(**{"model": HarmonicTrials, "data": RETENTION, **arguments})


def test_newton_minimises_any_pytree():
    def rosenbrock(p):
        return jnp.sum((1 - p["x"]) ** 2 + 100 * (p["y"] - p["x"] ** 2) ** 2)

    optimizer = hb.newton()

    @jax.jit
    def step(params, state):
        value, gradient = jax.value_and_grad(rosenbrock)(params)
        change, state = optimizer.update(gradient, state, params, value=value, value_fn=rosenbrock)
        return optax.apply_updates(params, change), state

    params = {"x": jnp.array([-1.2, 0.0]), "y": jnp.array([1.0, 3.0])}
    state = optimizer.init(params)
    for _ in range(60):
        params, state = step(params, state)
    close(jax.tree.leaves(params), np.ones((2, 2)), 1e-9)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        optax.MultiSteps(optax.adam(0.05), 2),
        optax.MultiSteps(optax.adam(0.05), 2).gradient_transformation(),
    ],
)
def test_an_optimizer_that_cannot_work_is_told_which_do(optimizer):
    with pytest.raises(TypeError, match=r"optax\.lbfgs\(\) or a chain.*lookahead and MultiSteps"):
        hb.fit(hb.HarmonicTrials, hb.datasets.retention()[0], optimizer=optimizer)
