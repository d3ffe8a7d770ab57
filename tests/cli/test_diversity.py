"""`hbjax diversity`, and the forecasts of incidences and of records."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from reference import close

import hbjax as hb
from hbjax.cli import _commands

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.lognormal(0, 1.3, (6, 60)))
NAMES = ["=s0", "s1", "s2", "s3", "s4", "s5"]
SITES = pd.DataFrame(COUNTS, pd.Index(NAMES, name="site")).add_prefix("sp")
TREATMENTS = list("aaabbb")
pytestmark = pytest.mark.slow


def run(command, text, code=0):
    result = CliRunner().invoke(_commands.hbjax, command, input=text)
    assert result.exit_code == code, result.stderr
    return result


def fields(command, text):
    return pd.DataFrame(json.loads(run(f"{command} --format json", text).stdout))


def test_the_table_is_that_of_the_calls(tmp_path):
    data = hb.Abundances.from_counts(COUNTS)
    text = SITES.assign(arm=TREATMENTS).to_csv()
    rows = fields("diversity abundances - --coverage 90% --group arm", text)
    standardised = hb.diversity(data, coverage=0.9)
    for name, found in [
        ("observed", hb.diversity(data)),
        ("standardised", standardised),
        ("population", hb.diversity(data, size=np.inf)),
    ]:
        for suffix, values in zip(("", "_lower", "_upper"), found, strict=True):
            close(rows[name + suffix], values.T.ravel())
    test = hb.hypothesis.group_test(standardised, TREATMENTS, key=jax.random.key(0))
    close(rows["groups_pvalue"][:3], test.pvalue)
    assert rows["treatment"][::3].tolist() == TREATMENTS

    metadata = tmp_path / "samples.tsv"
    pd.DataFrame({"id": NAMES, "arm": TREATMENTS})[::-1].to_csv(metadata, sep="\t", index=False)
    flags = f"--coverage 90% --group arm --metadata {metadata}"
    assert fields(f"diversity abundances - {flags}", SITES.to_csv()).equals(rows)
    lacking = SITES.rename(index={"s5": "new"}).to_csv()
    assert (
        "nothing of the samples 'new'" in run(f"diversity abundances - {flags}", lacking, 1).stderr
    )


def test_the_usual_coverage_and_the_picture(tmp_path):
    result = run(f"diversity abundances - --plot {tmp_path / 'curves.svg'}", SITES.to_csv())
    data = hb.Abundances.from_counts(COUNTS)
    least = np.floor(1000 * hb.diversity(data, 0, size=2 * data.size).coverage.min()) / 10
    assert f"at a coverage of {least:g}%" in result.stdout
    assert "a lower bound" in result.stderr
    assert (tmp_path / "curves.svg").stat().st_size > 10_000
    assert "'=s0" in run("diversity abundances - --size 20 --format csv", SITES.to_csv()).stdout
    assert "not both" in run("diversity abundances - --size 9 --coverage 0.9", "", 1).stderr


def test_a_survey(tmp_path):
    survey = hb.Incidences.from_matrix(COUNTS)
    flags = f"--horizon 4 --backtest --plot {tmp_path / 'survey.png'}"
    rows = fields(f"forecast incidences - {flags}", SITES.to_csv())
    close(rows["estimate"], hb.forecast(survey, np.arange(1, 5)).estimate)
    close(rows["backtest_forecast_error"], [hb.backtest(survey).forecast.error] * 4)
    rows = fields("diversity incidences - --size 3", SITES.to_csv())
    close(rows["standardised"], hb.diversity(survey, size=3).estimate)


@pytest.mark.optimised
def test_records_beside_no_trend(tmp_path):
    values = RNG.normal(size=(3, 50)) - 0.05 * np.arange(50)
    text = pd.DataFrame(values.T, pd.RangeIndex(1971, 2021, name="year"), [*"abc"]).to_csv()
    command = "forecast records - --value all --lower --horizon 10 --step 10"
    rows = fields(f"{command} --against a --plot {tmp_path / 'records.svg'}", text)
    whole = hb.records_ahead(values, 10, lower=True)
    no_trend = np.sum(1 / np.arange(51, 61))
    close(rows["estimate"], hb.records_ahead(values[:, None], 10, lower=True).estimate)
    close(
        rows[["no_trend", "all_no_trend", "all_upper"]], [[no_trend, 3 * no_trend, whole.upper]] * 3
    )
    close(fields(f"{command} --pool", text)["estimate"], [whole.estimate])
    assert "with no trend" in run(command, text).stdout
    assert (tmp_path / "records.svg").stat().st_size > 10_000
    assert "knows of none" in run("forecast records - --value a --horizon 5000", text).stderr


@pytest.mark.optimised
def test_years_that_a_file_skips_are_gaps():
    values = np.sin(np.arange(50) ** 2.0) + 0.05 * np.arange(50)
    values[25:40] = np.nan
    text = pd.Series(values, pd.RangeIndex(1971, 2021, name="year"), name="t").dropna().to_csv()
    rows = fields("forecast records - --horizon 10 --step 10", text)
    close(rows["estimate"], [hb.records_ahead(values, 10).estimate])


@pytest.mark.parametrize("command", ["diversity abundances -", "forecast abundances - --horizon 9"])
def test_missing_singletons_are_named_once(command):
    text = "count\n" + "\n".join(str(2 + 3000 // rank**2) for rank in range(1, 60))
    assert run(command, text).stderr.count("Singletons are missing") == 1
    assert "Singletons are missing" not in run(f"{command} --filtered no", text).stderr
