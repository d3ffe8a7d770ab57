"""Regressions and forecasts come back whole, and a file's formula runs no code of its own."""

import json
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from custom_models import Spiked
from reference import close

import hbjax as hb
from hbjax.data import form_of

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "t": RNG.geometric(RNG.beta(2, 9, 250)).clip(1, 40),
        "age": RNG.integers(18, 90, 250),
        "plan": pd.Categorical(RNG.choice(["pro", "free", "=x"], 250), ["pro", "free", "=x"]),
        "tier": RNG.integers(1, 4, 250),
        "paid up": RNG.uniform(size=250) < 0.5,
    }
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "thing.hbjax"


def again(thing, path):
    hb.save(thing, path)
    loaded = hb.load(path)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(thing), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    assert str(loaded) == str(thing)
    return loaded


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["hbjax.json"])
    change(document["content"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"hbjax.json": json.dumps(document)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "formula",
    [
        "plan * scale(age) + `paid up`",
        "0 + C(tier) + C(tier):np.log(age) + Q('paid up')",
        "poly(age, 2) + C(plan, contr.sum) + I((age > 40) & `paid up`)",
        "bs(age, df=4) + C(plan, contr.treatment('free'))",
        "cr(age, df=3, constraints='center') + I(plan == 'pro') + exp10(tier / 2**3 / np.log(2))",
    ],
)
def test_a_regression_encodes_new_rows_as_it_did(formula, path):
    result = hb.regress("t", formula, dispersion="center(age)", data=FRAME, ridge=0.5)
    loaded = again(result, path)
    rows = FRAME[3:4].astype({"plan": object})
    jax.tree.map(close, loaded.at(rows), result.at(rows))
    again(loaded, path)
    with pytest.raises(ValueError, match="no column 'age'"):
        loaded.model(rows.drop(columns="age"))


@pytest.mark.slow
def test_a_regression_of_ones_own_model_on_matrices(path):
    design = np.column_stack([np.ones(250), FRAME.age])
    result = hb.regress(FRAME.t, design, model=Spiked, on={"w2": design})
    rows = {"rows": design[:2], "on": {"w2": design[:2]}}
    jax.tree.map(close, again(result, path).at(**rows), result.at(**rows))


@pytest.mark.parametrize("formula", ["age.clip(30, 60)", "C(plan.str.upper())", "np.cumsum(age)"])
def test_a_formula_with_other_code_is_not_saved(formula, path):
    with pytest.raises(ValueError, match="only columns, arithmetic and formulaic's own transforms"):
        hb.save(hb.regress("t", formula, data=FRAME), path)
    assert list(path.parent.iterdir()) == []


TOUCH = "open('MARK', 'w')"


@pytest.mark.parametrize(
    "factor",
    [
        TOUCH,
        f"I(age + {TOUCH}.fileno())",
        f"center(age, {TOUCH})",
        "np.save('MARK', age)",
        "age.to_csv('MARK')",
        "I(age.__class__)",
        f"I([{TOUCH} for _ in age])",
        f"I((lambda: {TOUCH})())",
        f"I(f'{{{TOUCH}}}')",
        f"I(**{{'data': {TOUCH}}})",
        "center(age, _state=age)",
        "hashed(age, 3, hash_func=print)",
        """scale(age, ddof='") or open(chr(77), chr(119)) #')""",
        "I(age + 9**9**9)",
        "I(age + np.power([9**64], 10**9))",
        "C(age, levels=[0] * 10**12)",
        "poly(age, 3000000)",
        "np.exp(age, tier)",
        pytest.param("-" * 20_000 + "age", id="minus signs"),
    ],
)
@pytest.mark.parametrize("method", ["python", "literal"])
def test_a_file_that_was_edited_to_hold_code_is_refused(factor, method, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    hb.save(hb.regress("t", "center(age)", data=FRAME), path)
    rewrite(path, lambda content: content["designs"][0]["terms"].append([[factor, method]]))
    with pytest.raises(ValueError, match="may hold only columns"):
        hb.load(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_name_in_a_loaded_formula_is_a_column_or_nothing(path):
    hb.save(hb.regress("t", "center(age)", data=FRAME), path)
    rewrite(path, lambda content: content["designs"][0]["terms"].append([["I(exec)", "python"]]))
    with pytest.raises(ValueError, match="no column 'exec'"):
        hb.load(path).model(FRAME)


def test_a_forecast_can_still_be_added_and_compared(path):
    found = hb.forecast(hb.datasets.retention(), [3, 20], 0.9)
    loaded = again(found, path)
    assert jax.tree.structure(loaded) == jax.tree.structure(found)
    for combine in (lambda x: x.total(), lambda x: x.difference("regular", "high_end")):
        assert str(again(combine(loaded), path)) == str(combine(found))


def define(every=91, domain=hb.Positive, order=("rate", "spike")):
    def probability(self, m):
        return self.rate * jnp.where(m % every == 0, jnp.tanh(self.spike) / np.tanh(1), 1)

    domains = {"rate": hb.Unit, "spike": domain}
    body = {"probability": probability, "__annotations__": {name: domains[name] for name in order}}
    return type("Changing", (hb.CustomTrials,), body)


@pytest.mark.parametrize(
    "change", [{"every": 120}, {"every": 1001}, {"domain": hb.Real}, {"order": ("spike", "rate")}]
)
def test_a_class_that_has_changed_is_refused(change, path):
    """At the saved spike of 1, the chances alone would not show the change."""
    saved = define()
    changed = define(**change)
    name = changed.__name__ = f"Changed{abs(hash(str(change)))}"
    hb.save(saved(0.1, 1.0), path)
    assert type(hb.load(path)) is saved
    rewrite(path, lambda content: content.update({"class": name}))
    with pytest.raises(ValueError, match="other parameters or chances"):
        hb.load(path)


def test_who_left_in_an_unfinished_period_is_kept(path):
    ends = ["2025-06-25", None, "2025-02-10"]
    data = hb.WaitingTimes.from_dates(["2025-06-20"] * 2 + ["2025-01-01"], ends, until="2025-06-30")
    hb.save(data, path)
    assert form_of(hb.load(path)).active()[1].sum() == 1
