import csv
import io
import json
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from reference import close

import hbjax as hb
from hbjax.cli import _commands

TABLE = "period,=1+1,[red]$x$\x1b\n1,6,500\n2,2,250\n3,1,125\n>3,3,125\n"


def run(command, text=None, code=0):
    result = CliRunner().invoke(_commands.hbjax, command, input=text)
    assert result.exit_code == code, result.stderr
    return result


def fitted(command, text):
    def refuse(name):
        raise AssertionError(f"{name} is not JSON")

    return json.loads(run(f"{command} --format json", text).stdout, parse_constant=refuse)


@pytest.mark.slow
def test_the_three_formats():
    ordinary, constant = fitted("fit counts - --forecast 9", TABLE)
    close([ordinary[name] for name in ("w1", "w2", "forecast")], [1, 1, 0.1], 1e-9)
    assert ordinary["forecast_lower"] < 0.1 < ordinary["forecast_upper"]
    assert (constant["status"], constant["w1"], constant["w1_stderr"], constant["p"]) == (
        "CONSTANT_RATE",
        "Infinity",
        None,
        0.5,
    )
    rows = list(csv.DictReader(io.StringIO(run("fit counts - --format csv", TABLE).stdout)))
    assert (rows[0]["group"], float(rows[0]["loglik"])) == ("'=1+1", ordinary["loglik"])
    result = run("fit counts -", TABLE)
    assert "[red]$x$\\x1b  CONSTANT_RATE" in result.stdout
    assert "more than 3" in result.stderr
    assert "rising hazard" in result.stderr


@pytest.mark.slow
def test_a_weibull_clock():
    curve = "t,active\n" + "".join(f"{k},{2210 // (1 + k**2)}\n" for k in range(6))
    (row,) = fitted("fit survivors - --model weibull", curve)
    close([row[name] for name in ("w1", "w2", "shape")], [1, 1, 2], 1e-7)


def test_shares_have_no_standard_errors():
    text = "t,a,b\n0,100%,100%\n1,50%,50%\n2,33.3333333%,30%\n3,25%,20%"
    result = fitted("fit survivors -", text)[0]
    close(result["w1"], 1, 1e-6)
    assert result["w1_stderr"] is None
    assert "--size" in run("fit survivors -", text).stderr
    assert fitted("fit survivors - --size 1000", text)[0]["w1_stderr"] > 0


@pytest.mark.parametrize(
    ("layout", "flags", "truth"),
    [
        ("times", "--w1 1.5 --periods 30 --groups 2", {"w1": 1.5, "w2": 2}),
        ("counts", "--w1 1.5 --periods 3 --groups 2", {"w1": 1.5, "w2": 2}),
        ("survivors", "--w1 1.5 --periods 3 --groups 2", {"w1": 1.5, "w2": 2}),
        ("sequence", "--w1 20", {"w1": 20}),
        ("records", "--w1 20", {"w1": 20}),
        ("abundances", "--w1 20 --alpha 0.4", {"alpha": 0.4}),
        ("spectrum", "--w1 20 --alpha 0.4", {"alpha": 0.4}),
        ("text", "--w1 20 --alpha 0.4", {"alpha": 0.4}),
    ],
)
@pytest.mark.slow
def test_fit_reads_back_what_simulate_writes(layout, flags, truth):
    for row in fitted(f"fit {layout} -", run(f"simulate {layout} {flags}").stdout):
        assert row["size"] == 1000
        for name, value in truth.items():
            assert abs(row[name] - value) < 4 * row[f"{name}_stderr"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit counts no-such-file.csv", "No such file"),
        ("fit counts - --fix w2", "as in w2=1"),
        ("fit counts - --fix beta=1", "unknown name 'beta'"),
        ("fit counts - --model species", "no model for WaitingTimes"),
        ("fit counts - --lower", "--lower does not apply"),
        ("fit counts - --time when", "but the columns are 'period'"),
        ("forecast counts - --horizon 5 --price 3", "both --price and --discount"),
        ("forecast spectrum - --horizon 5 --price 3 --discount 0.1", "--price does not apply"),
        ("forecast counts - --horizon 99999999 --step 1", "a larger --step"),
        ("forecast counts - --horizon 5 --level 95", "level"),
        ("simulate times --w1 -1", "w1 is -1"),
    ],
)
def test_mistakes_get_a_message(command, message):
    result = run(command, TABLE, code=1)
    assert (result.stdout, message in result.stderr, "unexpected" in result.stderr) == (
        "",
        True,
        False,
    )


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_help_needs_no_jax_and_a_missing_extra_is_named():
    start = (
        "import sys; sys.modules[{!r}] = None; sys.argv[1:] = ['fit', '--help']; import "
        "hbjax.cli; hbjax.cli.main()"
    )
    assert "cohort triangle" in python(start.format("jax")).stdout
    assert python(start.format("click")).stderr.endswith("pip install 'hbjax[cli]'\n")


@pytest.mark.slow
def test_importing_changes_nothing_and_needs_no_extra():
    extras = ["pandas", "matplotlib", "numpyro", "click", "pyarrow", "rich", "formulaic"]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({extras})); from hbjax import *; import jax"
    )
    assert (
        python(f"{code}; print(jax.config.jax_enable_x64, jax.live_arrays())").stdout
        == "False []\n"
    )


@pytest.mark.slow
def test_a_misfit_is_warned_of_and_a_picture_says_what_it_leaves_out(tmp_path):
    rows = "".join(
        f"c{i},900,700,640,{300 if i == 11 else 605},{290 if i == 11 else 583}\n" for i in range(12)
    )
    path = tmp_path / "fit.svg"
    result = run(
        ["fit", "survivors", "-", "--plot", str(path), "--format", "json"],
        "cohort,0,1,2,3,4\n" + rows,
    )
    assert [row["check_pvalue"] < 0.01 for row in json.loads(result.stdout)] == [False] * 11 + [
        True
    ]
    assert "does not fit 1 of 12 data sets" in result.stderr
    assert "'c11' (p < 1e-15): 340 events fell in period 3" in result.stderr
    assert "Only the first 10 of 12 data sets" in path.read_text()
    run(["fit", "counts", "-", "--plot", str(path)], TABLE)
    assert "[red]$x$" in path.read_text()


@pytest.mark.slow
def test_ties_are_reported(tmp_path):
    path = tmp_path / "records.svg"
    result = run(
        ["fit", "records", "-", "--plot", str(path)], "year,t\n2001,3\n2002,3\n2004,5\n2005,1\n"
    )
    assert "not counted as records: 1." in result.stderr
    assert "cannot forecast a trend" in result.stderr
    assert "2 records, against 2.08 expected with no trend (p = 1)" in result.stderr  # H(4) = 25/12
    assert "2004" in path.read_text()


COHORTS = (
    "cohort,Users,M1,M2,M3,M4\na,2000,84.5%,73.7%,65.8%,59.6%\nb,1000,60%,45%,38%,\nc,500,80%,,,"
)


def columns(rows, *names):
    return np.array([[row[name] for row in rows] for name in names], float)


@pytest.mark.slow
def test_a_forecast_is_that_of_the_library(tmp_path):
    data = hb.read(io.StringIO(COHORTS), "survivors")
    flags = "--horizon 6 --price 20 --discount 0.01"
    rows = fitted(f"forecast survivors - {flags} --backtest", COHORTS)
    assert [(row["group"], row["horizon"]) for row in rows] == [
        (g, t) for g in "abc" for t in range(1, 7)
    ]
    expected = np.transpose(list(hb.forecast(data, range(1, 7))), (0, 2, 1))
    close(columns(rows, "estimate", "lower", "upper"), expected.reshape(3, -1))
    close(rows[0]["estimate"], 0.845)
    each = columns(rows[::6], "lifetime_value", "base_value_upper", "backtest_forecast_error")
    values = hb.lifetime_value(data, 20, 0.01).estimate, hb.base_value(data, 20, 0.01).upper
    close(each, [*values, hb.backtest(data).forecast.error])
    result = run(f"forecast survivors - {flags} --plot {tmp_path / 'a.svg'}", COHORTS)
    assert all(text in result.stdout for text in ("still active", "84.5%", "a new customer"))
    assert f"{values[1][0]:,.0f}" in result.stdout
    assert ("--pool" in result.stderr, "forecast" in (tmp_path / "a.svg").read_text()) == (
        True,
        True,
    )


@pytest.mark.slow
def test_shares_are_forecast_without_limits():
    text = "t,left\n1,84.5%\n2,73.7%\n3,65.8%\n4,59.6%"
    (row,), (sized,) = (
        fitted(f"forecast survivors - --horizon 9 --step 9 {x}", text) for x in ("", "--size 1000")
    )
    assert (row["estimate"], row["lower"], row["upper"]) == (sized["estimate"], None, None)


@pytest.mark.slow
def test_species_are_counted_in_full():
    text = "abundance,n_species\n1,90000\n2,20000\n3,9000\n4,5000\n5,3000\n900,40"
    new = hb.forecast(hb.read(io.StringIO(text), "spectrum"), 45_000).estimate
    header, first, *_, last = run("forecast spectrum - --horizon 45000", text).stdout.splitlines()
    assert ("new species" in header, first.split()[0]) == (True, "5,000")
    assert last.split()[:2] == ["45,000", f"{new:,.0f}"]
    table = run("fit spectrum - --forecast 45000", text).stdout
    assert ("127,040" in table, "e+04" in table.split("127,040")[1]) == (True, False)


@pytest.mark.slow
def test_groups_are_compared_and_a_young_cohort_gets_no_forecast():
    result = run("fit survivors - --forecast 12 --format json", COHORTS)
    a, _, young = json.loads(result.stdout)
    assert (young["status"], young["forecast"], young["forecast_upper"]) == (
        "DEGENERATE",
        None,
        None,
    )
    fit = hb.fit(hb.HarmonicTrials, hb.read(io.StringIO(COHORTS), "survivors"))
    close(a["homogeneity_pvalue"], hb.hypothesis.homogeneity_test(fit).pvalue)
    assert all(
        text in result.stderr for text in ("The 3 data sets differ", "no forecast", "--pool")
    )


@pytest.mark.slow
def test_many_series_are_tested_by_shuffling_years():
    series = np.random.default_rng(0).normal(size=(30, 1)).round(1) + np.zeros(40)
    text = pd.DataFrame(series, pd.RangeIndex(1991, 2021, name="year")).add_prefix("d").to_csv()
    pvalue = hb.hypothesis.records_permutation_test(series.T, key=jax.random.key(0)).pvalue
    rows = fitted("fit records -", text)
    (pooled,) = fitted("fit records - --pool", text)
    close([rows[0]["all_records_pvalue"], pooled["records_pvalue"]], [pvalue] * 2)
    close(pooled["records_expected"], 40 * np.sum(1 / np.arange(1, 31)))
    assert (
        "new records"
        in run("forecast records - --horizon 10 --where year=1991,1992,1993", text).stdout
    )


@pytest.mark.slow
def test_a_regression_on_dates():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"plan": rng.choice(["a", "=b"], 400), "age in years": rng.integers(20, 60, 400)}
    )
    months = rng.geometric(rng.beta(1, 3, 400))
    ends = [f"2025-{t + 1:02}-01" if t < 12 else "" for t in months]
    text = frame.assign(start="2025-01-01", end=ends).to_csv()
    formula = "plan + scale(`age in years`)"
    expected = hb.regress(months.clip(max=11), formula, censored=months > 11, data=frame)
    result = run(
        ["regress", "-", "--formula", formula, "--until", "2025-12-01", "--format", "json"], text
    )
    rows = json.loads(result.stdout)
    assert [row["term"] for row in rows] == list(expected.params)
    close(columns(rows, "estimate")[0], list(expected.params.values()), 1e-9)
    assert "no column 'plna'" in run(["regress", "-", "--formula", "plna"], text, code=1).stderr


@pytest.mark.slow
def test_shrinking(tmp_path):
    with pytest.warns(UserWarning, match="too few"):
        expected = hb.posterior(hb.HarmonicTrials, hb.read(io.StringIO(COHORTS), "survivors"))
    shares = np.array(expected.predict(lambda model: model.first_success().sf(12)))
    rows = fitted("fit survivors - --shrink --forecast 12", COHORTS)
    close(columns(rows, "w1", "w2_upper"), [expected.params["w1"], expected.confint()["w2"][1]])
    close(columns(rows, "forecast", "forecast_lower", "forecast_upper"), shares)
    flags = "--shrink --horizon 12 --step 12 --price 2 --discount 0.1"
    rows = fitted(f"forecast survivors - {flags}", COHORTS)
    close(columns(rows, "estimate", "lower", "upper"), shares)
    assert all(2 < row["lifetime_value_lower"] < row["lifetime_value"] < 22 for row in rows)
    result = run(f"fit survivors - --shrink --plot {tmp_path / 'a.svg'}", COHORTS)
    assert ("logit(w1 / w)" in result.stdout, "too few" in result.stderr) == (True, True)
    assert "shrunken" in (tmp_path / "a.svg").read_text()
    assert "here is one" in run("fit survivors - --shrink --pool", COHORTS, code=1).stderr


@pytest.mark.slow
def test_arms_are_compared_and_each_note_names_its_figures():
    rng = np.random.default_rng(0)
    arm = np.repeat(["A", "B"], 2000)
    months = rng.geometric(rng.beta(1, np.where(arm == "A", 4, 5)))
    ends = [f"2025-{t + 1:02}-01" if t < 12 else "" for t in months]
    text = pd.DataFrame({"arm": arm, "start": "2025-01-01", "end": ends}).to_csv(index=False)
    command = "forecast times - --until 2025-12-01 --by arm --against A --horizon 6 --price 20"
    data = hb.read(io.StringIO(text), "times", until="2025-12-01", by="arm")
    gain, lower, upper = (100 * x for x in hb.forecast(data, 6).difference("B", "A"))
    result = run(f"{command} --discount 0.01", text)
    said = f"B keeps {gain:.1f} points more than A after month 6 ({lower:.1f} to {upper:.1f})."
    assert said in result.stdout
    assert "OBSERVED (in the forecast): " in result.stderr
    assert "EXTRAPOLATED (in the values): " in result.stderr
    first, *_, last = fitted(f"{command} --payments 6 --schedule 0,0.5", text)
    value = hb.lifetime_value(data, 20, 0, horizon=6, schedule=[0, 0.5]).difference("B", "A")
    close(
        [last["difference_upper"], last["lifetime_value_difference"]], [upper / 100, value.estimate]
    )
    assert (first["difference"], last["lifetime_value_status"]) == (None, "OBSERVED")
    refusal = run(f"{command} --payments 6 --against C", text, code=1)
    assert "the groups are 'A', 'B'" in refusal.stderr


@pytest.mark.slow
def test_a_regression_on_episodes():
    rng = np.random.default_rng(0)
    times = rng.geometric(rng.beta(1, 3, 300)).clip(max=30)
    frame = pd.DataFrame({"who": np.arange(300), "months": times, "left": times < 30, "offer": 0})
    early = frame.assign(months=times.clip(max=3), left=times <= 3)
    frame = pd.concat([early, frame[times > 3].assign(offer=lambda x: x.who % 2)])
    expected = hb.regress("months", "offer", censored=~frame.left, id="who", data=frame)
    command = "regress - --time months --event left --id who --formula"
    text = frame.to_csv(index=False)
    close(columns(fitted(f"{command} offer", text), "estimate")[0], list(expected.params.values()))
    assert "on 300 subjects" in run(f"{command} offer --on w=offer", text).stdout
    assert "name the covariates" in run(f"{command} .", text, code=1).stderr
