import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import close
from scipy import optimize, special

import hbjax as hb
from hbjax import Status, hypothesis

SMOKERS = [29, 16, 17, 4, 3, 9, 4, 5, 1, 1, 1, 3, 7]
OTHERS = [198, 107, 55, 38, 18, 22, 7, 9, 5, 3, 6, 6, 12]
CYCLES = {
    "cycle": [*range(1, 13), 12] * 2,
    "late": ([False] * 12 + [True]) * 2,
    "women": SMOKERS + OTHERS,
    "habit": ["smoker"] * 13 + ["nonsmoker"] * 13,
}
TRUTH = np.array([-1.0, 0.5, -0.3, 1.2, 0.4])


def conception(formula, frame=pd.DataFrame, **options):
    return hb.regress(
        "cycle", formula, censored="late", weights="women", data=frame(CYCLES), **options
    )


def simulate(seed, size):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(size), rng.normal(size=size), rng.integers(0, 2, size)])
    p = special.expit(x @ TRUTH[:3])
    w = np.exp(x[:, [0, 2]] @ TRUTH[3:])
    times = rng.geometric(rng.beta(p * w, (1 - p) * w).clip(1e-12))
    return np.minimum(times, 24), x, times > 24


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
def test_smoking_in_both_parts_is_the_two_separate_fits(frame):
    result = conception("habit", frame, dispersion="habit")
    close(result.loglik, -1109.1636058, 1e-10)
    model = result.model(frame({"habit": ["smoker", "nonsmoker"]}))
    close([model.w1, model.w2], [[3.0189599, 2.9879634], [7.9421547, 4.3339871]], 1e-7)
    assert list(result.to_frame().index) == [
        "Intercept",
        "habit[T.smoker]",
        "log_w:Intercept",
        "log_w:habit[T.smoker]",
    ]
    assert "habit[T.smoker]" in result.summary()


@pytest.mark.slow
def test_tests_and_forecasts_agree_with_fit():
    full = conception("habit", dispersion="habit")
    separate = hb.fit(hb.HarmonicTrials, hb.datasets.conception())
    close(
        hypothesis.likelihood_ratio_test(full, conception("1")),
        hypothesis.homogeneity_test(separate),
        1e-9,
    )
    waiting = lambda model: model.first_success().sf(6)
    close(
        full.predict(waiting, {"habit": ["smoker", "nonsmoker"]}), separate.predict(waiting), 0.05
    )


@pytest.mark.parametrize("ridge", [0.0, 25.0])
@pytest.mark.slow
def test_against_scipy_with_weights_and_late_entry(ridge):
    times, x, censored = simulate(0, 1500)
    weights = 1 + np.arange(1500) % 3 / 2
    entry = np.where(np.arange(1500) % 4 == 0, times // 2, 0)

    def loglik(theta):
        p = special.expit(x @ theta[:3])
        w = np.exp(x[:, [0, 2]] @ theta[3:])
        a = p * w
        b = (1 - p) * w
        return weights @ (
            special.betaln(a + ~censored, b + times - ~censored) - special.betaln(a, b + entry)
        )

    best = optimize.minimize(
        lambda t: ridge * (t[[1, 2, 4]] ** 2).sum() / 2 - loglik(t), TRUTH, jac="3-point"
    )
    result = hb.regress(
        times,
        x,
        dispersion=x[:, [0, 2]],
        censored=censored,
        weights=weights,
        entry=entry,
        ridge=ridge,
    )
    found = np.append(result.coef, result.dispersion_coef)
    close(found, best.x, 1e-5, 1e-6)
    close(result.loglik, loglik(found), 1e-12)


@pytest.mark.slow
def test_intervals_cover():
    covered = []
    for seed in range(200):
        times, x, censored = simulate(seed, 1500)
        lower, upper = np.transpose(
            list(
                hb.regress(times, x, dispersion=x[:, [0, 2]], censored=censored).confint().values()
            )
        )
        covered.append((lower < TRUTH) & (upper > TRUTH))
    assert 0.925 < np.mean(covered) < 0.975


@pytest.mark.slow
def test_many_rows_with_a_raw_year_column_in_float32(float32):
    times, x, censored = simulate(1, 70_000)
    result = hb.regress(
        times, x + np.array([0, 2000, 0]), dispersion=x[:, [0, 2]], censored=censored
    )
    errors = np.array(list(result.stderr.values()))
    assert result.status == Status.INTERIOR
    assert (np.abs(np.append(result.coef, result.dispersion_coef) - TRUTH) < 4 * errors)[1:].all()


def test_dispersion_that_runs_away_is_named():
    rising = hb.regress(
        [1, 2, 3, 3], np.ones(4), censored=[0, 0, 0, 1], weights=[100, 200, 300, 400]
    )
    assert rising.status == Status.CONSTANT_RATE
    close(special.expit(rising.coef), [3 / 13], 1e-7)
    close(list(rising.stderr.values()), [(1 / 600 + 1 / 2000) ** 0.5, np.nan], 1e-6)
    x = pd.DataFrame({"all": 1.0, "flat": [0.0] * 4 + [1.0] * 4})
    mixed = hb.regress(
        [1, 2, 3, 3] * 2,
        x,
        dispersion=x,
        censored=[0, 0, 0, 1] * 2,
        weights=[6, 2, 1, 3, 1, 2, 3, 4],
    )
    assert mixed.status == Status.DEGENERATE
    assert "do not determine log_w:flat." in " ".join(mixed.summary().split())


@pytest.mark.slow
def test_faults_name_their_column():
    times, x, censored = simulate(2, 1500)
    frame = pd.DataFrame(
        {"t": times, "c": censored, "age": x[:, 1], "plan": np.where(x[:, 2], "pro", "free")}
    )
    run = lambda formula, **more: hb.regress("t", formula, censored="c", data=frame.assign(**more))
    with pytest.raises(ValueError, match="'months' of covariates is collinear with 'age';"):
        run("age + months", months=12 * frame.age)
    with pytest.raises(ValueError, match="separation by 'loyal'"):
        run("age + loyal", loyal=1.0 * (frame.c & (frame.age > 0)))
    with pytest.raises(
        ValueError, match="column 'age' is missing in 1 rows, the first at position 7"
    ):
        run("age", age=frame.age.where(frame.index != 7))
    with pytest.raises(ValueError, match="no column 'height'"):
        run("height")
    for formula in ("plan", "C(plan)"):
        with pytest.raises(ValueError, match="column 'plan' has the category 'gold'"):
            run(formula).model(pd.DataFrame({"plan": ["pro", "gold"]}))
    with pytest.raises(ValueError, match="column 'x1' of covariates is nan at row 0"):
        hb.regress(times, x * np.array([1, np.nan, 1]))
    with pytest.raises(ValueError, match="covariates has 3 rows, but there are 1,500 times"):
        hb.regress(times, x[:3])
