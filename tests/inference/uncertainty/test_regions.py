"""Profile limits and the limits of `predict`, where the region is bent or in pieces."""

import brute_force
import numpy as np
import pytest
from reference import close
from scipy import optimize, special, stats

import hbjax as hb
from hbjax import HarmonicTrials, PowerTrials, SpeciesSampling, WaitingTimes
from hbjax._parametric import space_of, vector_of

DROP = stats.chi2.ppf(0.95, 1) / 2

HEAVY = pytest.mark.heavy, pytest.mark.optimised


@pytest.mark.slow
def test_one_event_and_five_censored():
    data = WaitingTimes.from_times([4, 60], censored=[False, True], weights=[1, 5])
    fit = hb.fit(HarmonicTrials, data)
    lower = fit.predict(lambda model: model.first_success().sf(500)).lower
    # The least is on the edge of constant rates, where there are 303 failures.
    rate = optimize.brentq(lambda p: np.log(p) + 303 * np.log1p(-p) - fit.loglik + DROP, 0.004, 0.1)
    close(lower, (1 - rate) ** 500, 1e-6)


@pytest.mark.slow
def test_a_profile_in_two_pieces():
    """With w1 fixed, late entry makes two peaks in w2, with a deep valley between them."""
    m = np.arange(4000)
    failures = 20.0 * ((m >= 1600) & (m < 1830))
    loglik = brute_force.hazard_loglik(1.0 * (m == 0), failures + 0)
    times = {"times": [1, 1830], "censored": [0, 1], "entry": [0, 1600], "weights": [1, 20]}
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_times(**times), fixed={"w1": 3.5})
    w2 = np.exp(np.arange(-5, 16, 1e-3))
    inside = loglik(3.5, w2) > fit.loglik - DROP
    assert np.count_nonzero(np.diff(inside)) == 3
    close(fit.confint()["w2"], [0, w2[inside].max()], 1e-3)


def grid_of_models(third):
    count = 200 if third is None else 60
    axes = [np.linspace(-9, 16, count), np.append(np.linspace(-11, 7, count), 40)]
    axes += {"power": [np.exp(np.linspace(-5, 2.7, 50))], "alpha": [np.linspace(0, 1, 50)]}.get(
        third, []
    )
    log_w, logit, *rest = (axis.ravel() for axis in np.meshgrid(*axes))
    return np.exp(log_w) * special.expit(logit), np.exp(log_w) * special.expit(-logit), *rest


@pytest.mark.parametrize(
    ("model", "make", "size"),
    [
        pytest.param(HarmonicTrials, brute_force.late_entry, 16, marks=pytest.mark.slow),
        pytest.param(PowerTrials, brute_force.misspecified_tables, 8, marks=HEAVY),
        pytest.param(SpeciesSampling, brute_force.discoveries, 4, marks=HEAVY),
    ],
)
def test_limits_enclose_every_model_of_a_grid_that_is_not_rejected(model, make, size):
    data, logliks = make(np.random.default_rng(5), size)
    fit = hb.fit(model, data)
    third = (*space_of(model).names, None)[2]

    def forecast(w1, w2, other=1.0):
        """The chance of a success at trial 21, after 5."""
        return (
            (w1 + 5 * other) / (w1 + w2 + 20) if third == "alpha" else w1 / (w1 + w2 + 20.0**other)
        )

    _, lower, upper = map(np.asarray, fit.predict(lambda m: forecast(*vector_of(m))))
    limits = np.array(list(fit.confint().values()))
    grid = grid_of_models(third)
    checked = np.flatnonzero(fit.status <= hb.Status.CONSTANT_RATE)
    assert len(checked) >= size // 4
    for i in checked:
        with np.errstate(all="ignore"):
            values = [logliks[i](*part) for part in np.array_split(np.array(grid), 40, axis=1)]
        kept = np.array(grid)[:, np.concatenate(values) > float(fit.loglik[i]) - DROP]
        assert (kept >= limits[:, :1, i] - 1e-6 * abs(kept)).all()
        assert (kept <= limits[:, 1:, i] + 1e-6 * abs(kept)).all()
        slack = 0.01 * (upper[i] - lower[i])
        assert ((forecast(*kept) >= lower[i] - slack) & (forecast(*kept) <= upper[i] + slack)).all()


def test_an_extreme_inside_the_interval_of_one_parameter():
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts([5, 2, 1], 2), fixed={"w2": 1.0})
    # P(K = 2) = w1 / ((w1 + 1)(w1 + 2)) is greatest at sqrt(2).
    close(fit.predict(lambda m: m.w1 / (m.w + 1) / m.w).upper, 3 - 2 * 2**0.5, 2e-4)


@pytest.mark.slow
def test_limits_of_a_constant_rate():
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts([50, 25], 25), fixed={"w": np.inf})
    deviance = lambda p: 75 * np.log(4 * p * (1 - p)) + DROP
    lowest = optimize.brentq(deviance, 0.1, 0.5)
    close(fit.predict(lambda model: model.probability(3)), [0.5, lowest, 1 - lowest], 1e-7)
    close(list(fit.confint().values()), np.full((2, 2), np.inf))


@pytest.mark.slow
def test_limits_of_a_hazard_that_stops_dead():
    active = np.array([400, 320, 255, 205, 164, 164, 164, 164, 164])
    fit = hb.fit(PowerTrials, WaitingTimes.from_survivors(active))
    loglik = brute_force.hazard_loglik(-np.diff(active), active[1:])
    for name, (lower, upper) in fit.confint().items():
        with np.errstate(all="ignore"):
            best = brute_force.maximum(loglik, "power", {name: float(lower)})
        close([fit.loglik - best, upper], [DROP, np.inf], 1e-5)
