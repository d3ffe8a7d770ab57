"""A regression of any model, and on episodes, against likelihoods written out in NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from custom_models import ByHazard, BySurvival, Cured, Logistic, Spiked
from reference import close
from scipy import optimize, special

import hbjax as hb

slow = pytest.mark.slow
M = np.arange(1.0, 31)[None]
RNG = np.random.default_rng(0)
X, PLAN = RNG.normal(size=(2, 900))[:, :, None]
PLAN = 1.0 * (PLAN > 0)


def spiked(b, x=X, plan=PLAN):
    first = special.expit(b[0] + b[1] * x)
    w = np.exp(b[2])
    odds = first * w / ((1 - first) * w + M - 1) * np.exp((b[3] + b[4] * plan) * (M % 12 == 0))
    return odds / (1 + odds)


def power(b):
    first = special.expit(b[0] + b[1] * X)
    w = np.exp(b[2])
    return first * w / (w + (M - 1) ** np.exp(b[3] + b[4] * PLAN))


def cured(b):
    share = special.expit(b[0] + b[1] * X)
    rate = special.expit(b[2] + b[3] * PLAN)
    left = lambda k: share + (1 - share) * (1 - rate) ** k
    return 1 - left(M) / left(M - 1)


def logistic(b):
    return special.expit(b[0] + b[1] * X + (b[2] + b[3] * PLAN) * M)


def simulated(hazard):
    happened = np.random.default_rng(1).random(hazard.shape) < hazard
    times = np.where(happened.any(axis=1), happened.argmax(axis=1) + 1, 30)
    columns = {"t": times, "waits": ~happened.any(axis=1), "x": X[:, 0], "plan": PLAN[:, 0]}
    rows = np.arange(len(times))
    return pd.DataFrame(columns | {"n": 1 + rows % 3 / 2, "entry": (rows % 4 == 0) * times // 2})


def loglik(hazard, frame):
    times, waits, entry = (frame[name].to_numpy()[:, None] for name in ("t", "waits", "entry"))
    terms = np.where((times == M) & ~waits, np.log(hazard), np.log1p(-hazard))
    return frame.n @ np.sum(terms * (entry < M) * (times >= M), axis=1)


def regress(frame, **options):
    return hb.regress("t", "x", censored="waits", weights="n", entry="entry", data=frame, **options)


CASES = {
    "spiked": (Spiked, "spike", spiked, [-2, 0.4, 1.6, 1, 1], "log_spike:plan"),
    "power": (hb.PowerTrials, "power", power, [-1.5, 0.4, 1.6, 0, -0.3], "log_power:plan"),
    "cured": (Cured, "alpha", cured, [-1, 0.5, -1.5, 0.4], "logit_alpha:plan"),
    "logistic": (Logistic, "slope", logistic, [-2, 0.4, -0.05, 0.02], "slope:plan"),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_against_scipy(name):
    model, other, hazard, truth, last = CASES[name]
    frame = simulated(hazard(truth))
    result = regress(frame, model=model, on={other: "plan"})
    loss = lambda b: -loglik(hazard(b).clip(1e-300, 1 - 1e-16), frame)
    found = np.array(list(result.params.values()))
    close(found, optimize.minimize(loss, truth, jac="3-point").x, 1e-4, 1e-5)
    close(result.loglik, -loss(found), 1e-11)
    gradient = lambda b: optimize.approx_fprime(b, loss, 1e-5)
    close(np.linalg.inv(result.cov), optimize.approx_fprime(found, gradient, 1e-5), 5e-3, 0.05)
    assert (list(result.params)[-1], result.status) == (last, hb.Status.INTERIOR)
    close(result.model(frame[:5]).probability(12), hazard(found)[:5, 11], 1e-9)
    if name == "spiked":
        frame = frame.assign(n=1)
        right = regress(frame, model=model, on={other: "plan"})
        wrong = regress(frame)
        assert right.check().pvalue > 0.01 > wrong.check().pvalue


@slow
@pytest.mark.parametrize(
    ("model", "dtype"), [(ByHazard, np.float64), (BySurvival, np.float64), (ByHazard, np.float32)]
)
def test_the_fast_harmonic_path_is_the_general_one(model, dtype):
    frame = simulated(spiked([-2, 0.4, 1.6, 0, 0]))
    rtol = 1e-6 if dtype == np.float64 else 2e-3
    with jax.enable_x64(dtype == np.float64):
        fast, general = (regress(frame, dispersion="plan", **x) for x in ({}, {"model": model}))
        assert list(general.params) == list(fast.params)
        for figures in ("params", "stderr"):
            close(*(list(getattr(x, figures).values()) for x in (general, fast)), rtol, rtol / 10)
        close(general.loglik, fast.loglik, rtol / 1000)
        close(general.check(), fast.check(), 10 * rtol)


@slow
def test_episodes_are_one_subject_whose_covariates_change():
    """x changes after period 10."""
    later = np.random.default_rng(2).normal(size=X.shape)
    hazard = lambda b: spiked([*b, 0, 0], np.where(M > 10, later, X))
    whole = simulated(hazard([-2, 0.4, 1.6])).assign(entry=0).rename_axis("who").reset_index()
    first = whole.assign(t=whole.t.clip(upper=10), waits=whole.waits | (whole.t > 10))
    second = whole.assign(x=later[:, 0], entry=10)[whole.t > 10]
    episodes = pd.concat([first, second]).sample(frac=1, random_state=0)
    result = regress(episodes, id="who")
    best = optimize.minimize(lambda b: -loglik(hazard(b), whole), [-2, 0.4, 1.6], jac="3-point")
    close(list(result.params.values()), best.x, 1e-5)
    close(result.bic, 3 * np.log(whole.n.sum()) + 2 * best.fun)
    assert "on 1,350 subjects" in result.summary()
    without_entry = hb.regress("t", "x", censored="waits", weights="n", id="who", data=episodes)
    assert without_entry.summary() == result.summary()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"entry": [0, 2, 0]}, "rows 0 and 1 of id 'a' overlap"),
        ({"censored": [0, 0, 0]}, "go on after the event"),
        ({"weights": [1, 2, 1]}, "differ in weight"),
        ({"times": [3, 3, 2]}, "have the same time"),
        ({"id": ["a", None, "b"]}, r"id\[1\] is missing"),
        ({"id": ["a"]}, "id has 1 entries"),
        ({"censored": [1]}, "censored is a list of one"),
        ({"model": hb.SpeciesSampling}, "a class of waiting times"),
        ({"model": Spiked, "on": {"w1": np.ones(3)}}, "on is for the others: w, spike"),
        ({"model": Cured, "dispersion": np.ones(3)}, "dispersion is for w = w1"),
        ({"model": Spiked, "times": [3, 10**6, 2]}, "each trial is visited"),
        ({"on": "plan"}, "on must map"),
    ],
)
def test_bad_episodes_and_models_are_named(changes, message):
    given = {"times": [3, 5, 2], "censored": [1, 0, 0], "id": ["a", "a", "b"]}
    with pytest.raises((TypeError, ValueError), match=message):
        hb.regress(covariates=np.ones(3), **given | changes)


def test_no_argument_of_new_rows_is_dropped():
    result = hb.regress([1, 2, 3, 3], np.ones(4), censored=[0, 0, 0, 1], weights=[6, 2, 1, 3])
    with pytest.raises(ValueError, match=r"no covariates for dispersion.*level="):
        result.predict(lambda model: model.w1, [1], 0.5)
    with pytest.raises(ValueError, match=r"age has shape \(1,\), but there are 2 rows"):
        result.at([1, 1], age=[3])
