"""Whatever formulaic accepts fits and predicts alike, from any kind of frame."""

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import close

import hbjax as hb

RNG = np.random.default_rng(0)
TIMES = RNG.geometric(RNG.beta(2, 3, 250)).clip(1, 40)
LEVELS = ["pro", "free", "gold"]
COLUMNS = {
    "age": RNG.integers(18, 90, 250).tolist(),
    "plan": RNG.choice(LEVELS, 250).tolist(),
    "tier": RNG.integers(1, 4, 250).tolist(),
    "paid up": (RNG.uniform(size=250) < 0.5).tolist(),
}
FRAMES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "arrow": lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda columns: pd.DataFrame(columns, index=[0] * len(columns["age"])).astype(
        {"age": "int8", "plan": "category"}
    ),
    "polars": lambda columns: pl.DataFrame(columns).cast({"age": pl.UInt8, "plan": pl.Categorical}),
    "dict": dict,
}


def logits(result, rows):
    model = result.model(rows)
    return np.log(np.asarray(model.w1) / np.asarray(model.w2))


@pytest.mark.parametrize(
    "formula",
    [
        "scale(age) + plan",
        "abs(age - 40) + I(age**2) + `paid up`",
        "C(tier):np.log(age) + Q('paid up')",
        "C(age > 40) + C(plan, contr.sum) + C(tier // 2)",
        "poly(age, 2) + C(plan.str.upper())",
        "bs(age, df=4) + I(plan == 'pro')",
    ],
)
@pytest.mark.slow
def test_every_frame_gives_formulaics_own_matrix(formula):
    matrix = formulaic.model_matrix(formula, pd.DataFrame(COLUMNS))
    expected = hb.regress(TIMES, matrix.to_numpy(float))
    few = {name: column[:2] for name, column in COLUMNS.items()}
    for make, other in zip(FRAMES.values(), reversed(FRAMES.values()), strict=True):
        result = hb.regress(TIMES, formula, data=make(COLUMNS))
        assert list(result.params)[:-1] == list(matrix.columns)
        close(result.coef, expected.coef, 1e-9)
        close(
            logits(result, other(few)), matrix.to_numpy(float)[:2] @ np.asarray(result.coef), 1e-9
        )


@pytest.mark.parametrize("formula", ["tier", "Q('tier')"])
def test_new_rows_take_the_encoding_of_the_fit(formula):
    frame = pd.DataFrame(COLUMNS).astype({"tier": "category"})
    result = hb.regress(TIMES, formula, data=frame)
    base, second, third = np.asarray(result.coef)
    for rows in ([3, 1, 2], [3.0, 1.0, 2.0], pd.Categorical([3, 1, 2], [3, 2, 1, 9])):
        close(logits(result, {"tier": rows}), [base + third, base, base + second])
    with pytest.raises(ValueError, match="has the category 4"):
        result.model({"tier": [1, 4]})
    slope = hb.regress(TIMES, formula, data=COLUMNS)
    close(logits(slope, frame[:3]), logits(slope, {"tier": COLUMNS["tier"][:3]}))
    with pytest.raises(ValueError, match="categorical in the new rows, but was numerical"):
        slope.model({"tier": ["1", "2"]})


def test_an_enum_keeps_its_order():
    frame = pl.DataFrame(COLUMNS).cast({"plan": pl.Enum([*LEVELS, "unsold"])})
    names = list(hb.regress(TIMES, "plan", data=frame).params)
    assert names[:-1] == ["Intercept", "plan[T.free]", "plan[T.gold]"]


def test_unseen_levels_are_judged_after_the_transform():
    result = hb.regress(TIMES, "C(age // 50)", data=COLUMNS)
    close(logits(result, {"age": [7, 99]}), np.cumsum(result.coef))
    with pytest.raises(ValueError, match=r"'C\(age // 50\)' has the category 2"):
        result.model({"age": [100]})


def test_missing_values_that_the_formula_fills():
    columns = {"age": [None, *COLUMNS["age"][1:]], "unused": [None] * 250}
    filled = hb.regress(TIMES, "age", data={"age": [0, *COLUMNS["age"][1:]]})
    close(hb.regress(TIMES, "age.fillna(0)", data=pl.DataFrame(columns)).coef, filled.coef)
    with pytest.raises(ValueError, match="column 'age' is missing in 1 rows"):
        hb.regress(TIMES, "np.log(age)", data=pl.DataFrame(columns))
    with pytest.raises(ValueError, match="has a left side"):
        hb.regress(TIMES, "tier ~ age", data=COLUMNS)


@pytest.mark.parametrize(
    "formula",
    [
        "np.where(center(age) > 0, center(age), 0)",
        "I(age - age.mean())",
        "I(age > age.median())",
        "plan + I(age / age.max())",
        "age.rank()",
        "C(plan == plan.mode()[0])",
    ],
)
def test_a_formula_that_looks_at_other_rows_is_fitted_but_not_applied(formula):
    result = hb.regress(TIMES, formula, data=COLUMNS)
    matrix = formulaic.model_matrix(formula, pd.DataFrame(COLUMNS))
    close(result.coef, hb.regress(TIMES, matrix.to_numpy(float)).coef, 1e-9)
    with pytest.raises(ValueError, match="encodes a row by the others"):
        result.model({"age": [60], "plan": ["pro"]})


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("I(income**4)", lambda x: x**4),
        ("np.log(income**5)", lambda x: 5 * np.log(x)),
        ("income:debt:I(debt + 1):I(debt + 2)", lambda x: x * x * (x + 1) * (x + 2)),
        ("exp10(income / 1e5)", lambda x: 10 ** (x / 1e5)),
    ],
)
def test_a_formulas_values_are_right(formula, column):
    income = 2000 * np.array(COLUMNS["age"])
    result = hb.regress(TIMES, formula, data={"income": income, "debt": income})
    design = lambda x: np.column_stack([np.ones(len(x)), column(np.array(x, float))])
    expected = hb.regress(TIMES, design(income))
    close(result.coef, expected.coef, 1e-7)
    rows = [1000, 150_000]
    close(logits(result, {"income": rows, "debt": rows}), logits(expected, design(rows)), 1e-7)


def test_integers_still_name_their_categories_beside_a_power():
    names = list(hb.regress(TIMES, "C(tier) + I(age**2)", data=COLUMNS).params)
    assert names[1:3] == ["C(tier)[T.2]", "C(tier)[T.3]"]


def test_a_dot_leaves_out_the_outcome():
    frame = pd.DataFrame({"t": TIMES, "c": TIMES == 40, "id": range(250), "age": COLUMNS["age"]})
    by_name = hb.regress("t", ".", censored="c", id="id", data=frame)
    by_value = hb.regress(frame.t, ". - id", censored=frame.c.to_numpy(), data=frame)
    assert list(by_name.params) == list(by_value.params) == ["Intercept", "age", "log_w:Intercept"]
    close(logits(by_name, {"age": [30]}), np.asarray(by_name.coef) @ [1, 30])
