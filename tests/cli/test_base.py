"""`hbjax forecast cohorts` and `hbjax score` print what Python gives."""

import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from reference import close

import hbjax as hb
from hbjax.cli import _commands

pytestmark = pytest.mark.slow

SCRIPT = "<script>alert($x$)</script>"
FRAME = pd.DataFrame(hb.datasets.made_up_log()).replace({"pro": SCRIPT, "C00001": "=cmd()"})
LOG = FRAME.to_csv(index=False)
TRIANGLE = "cohort,0,1,2\n2024-01,100,80,70\n2024-02,120,90,\n2024-03,110,,\n"


def run(command, text=LOG, code=0):
    dated = " --until 2025-06-30" * (text is LOG)
    result = CliRunner().invoke(_commands.hbjax, command + dated, input=text)
    assert result.exit_code == code, result.stderr
    return result


def base(**options):
    return hb.Cohorts.from_dates("start", "end", data=FRAME, until="2025-06-30", **options)


def test_the_figures_by_group_and_in_total():
    flags = "--horizon 5 --step 2 --by plan --new basic=1,2,3,4,5 --price price --discount 0.01"
    printed = run(f"forecast cohorts - {flags} --against basic --format csv").stdout
    rows = pd.read_csv(io.StringIO(printed))
    assert rows["group"].fillna("").tolist() == [SCRIPT] * 3 + ["basic"] * 3 + [""] * 3
    assert rows["date"][:3].tolist() == ["2025-08-31", "2025-10-31", "2025-11-30"]
    groups = base(by="plan")
    new = {"basic": [1, 2, 3, 4, 5]}
    count = hb.subscribers(groups, 5, new=new)
    paid = hb.revenue(groups, 5, "price", new=new)
    close(rows["active"][::3], [*groups.active, groups.active.sum()])
    close(rows["subscribers_lower"][3:6], count["basic"].lower[np.array([1, 3, 4])])
    close(rows["revenue_upper"][6:], paid.total().upper[np.array([1, 3, 4])])
    close(rows["base_value"][8], hb.base_value(groups, "price", 0.01).total().estimate)
    gain = hb.lifetime_value(groups, "price", 0.01).difference(SCRIPT, "basic")
    close(rows["lifetime_value_difference_lower"][0], gain.lower)
    assert rows["lifetime_value"][6:].isna().all()


def test_the_revenue_of_all_periods_has_limits_and_recent_sign_ups_are_named():
    printed = run("forecast cohorts - --horizon 5 --price 20").stdout
    in_all = re.search(r"bring ([\d,]+) \(([\d,]+) to ([\d,]+)\) in all", printed).groups()
    summed = [round(float(x.sum())) for x in hb.revenue(base(), 5, 20)]
    assert [int(x.replace(",", "")) for x in in_all] == summed
    by_month = pd.to_datetime(FRAME["start"]).dt.to_period("M").value_counts().sort_index()
    assert f"the latest last: {'; '.join(map(str, by_month.iloc[-3:]))}." in printed
    a_year_before = by_month["2024-07":"2024-11"].mean()
    assert f"the coming 5 months, they averaged {a_year_before:.0f}." in printed
    assert "Take care" not in printed
    assert "the latest last" not in run("forecast cohorts - --horizon 5 --new 1").stdout


def test_the_table_names_a_basis_that_calls_for_care():
    few = "cohort,0,1,2\n2024-01,10,8,7\n2024-02,12,9,\n2024-03,11,,\n"
    assert "the basis THIN" in run("forecast cohorts - --horizon 2", few).stdout


def test_a_backtest_says_if_it_stops_short_of_the_horizon():
    assert "more than 12 months" in run("forecast cohorts - --horizon 13 --backtest").stdout


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = []
        self.words = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.append(data)


def test_the_report_is_one_page_in_which_text_stays_text(tmp_path):
    flags = f"--horizon 12 --price 20 --new 500 --by plan --report {tmp_path}/out.html"
    printed = run(f"forecast cohorts - {flags} --plot {tmp_path}/out.png").stdout
    assert printed.startswith(f"{base().active:,.0f} customers are active on 2025-06-30. Expect")
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    page = Page((tmp_path / "out.html").read_text())
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    words = " ".join(page.words)
    order = [printed.splitlines()[0], "The base over", "The cohorts", "chain ladder", "18,000 rows"]
    assert sorted(order, key=words.index) == order
    assert SCRIPT in words
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 3
    drawn = [base64.b64decode(re.fullmatch(r"data:.*;base64,(.*)", x)[1]) for x in sources]
    assert SCRIPT in list(ElementTree.fromstring(drawn[0]).itertext())


def test_a_short_triangle_gets_a_report_without_a_backtest(tmp_path):
    printed = run(f"forecast cohorts - --horizon 2 --report {tmp_path}/x.html", TRIANGLE).stdout
    assert "270 customers are active on 2024-03-31" in printed
    assert "too short to try" in (tmp_path / "x.html").read_text()
    assert "layout `cohorts`" in run("forecast survivors - --horizon 2", TRIANGLE).stderr


def test_score_writes_the_active_customers():
    result = run("score - --formula plan --horizon 3 --price price --discount 0.01")
    rows = pd.read_csv(io.StringIO(result.stdout))
    found = hb.outlook(base(id="customer"), "plan")
    assert rows["customer"].tolist() == ["'=cmd()", *found.score(3).labels[1:]]
    close(rows[["chance", "chance_lower", "chance_upper"]].T, list(found.score(3)), 1e-9)
    close(rows["worth"], found.worth("price", 0.01).estimate, 1e-9)
    assert "Renewals come every 12 months" in result.stderr


def test_a_simulated_log_gives_its_model_back():
    log = run("simulate cohorts --w1 0.7 --w2 3.8 --size 20000 --periods 24", "").stdout
    read = hb.read(io.BytesIO(log.encode()), "cohorts", until="2025-12-31")
    assert (read.size, len(read.by_cohort())) == (20_000, 24)
    close(hb.forecast(read, 12).estimate, hb.FirstSuccess(0.7, 3.8).sf(12), 0.06)


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("forecast cohorts - --new 1,000", LOG, "Write a thousand as 1000"),
        ("forecast cohorts - --new many", LOG, "must be such as 500"),
        ("forecast cohorts - --new pro=5", LOG, "there are none; see --by"),
        ("forecast cohorts - --new 5 --new 6", LOG, "give --new once"),
        ("forecast cohorts - --price cost", LOG, "no column 'cost'"),
        ("forecast cohorts - --discount 0.1", LOG, "needs both --price and --discount"),
        ("forecast cohorts - --shrink", LOG, "--shrink does not apply"),
        ("forecast cohorts - --formula plan", TRIANGLE, "this is a triangle"),
        ("forecast survivors - --new 5", TRIANGLE, "--new is for the layout `cohorts`"),
        ("forecast survivors - --price x --discount 0.1", TRIANGLE, "takes a column"),
        ("score -", TRIANGLE, "this is a triangle"),
        ("score - --price 20", LOG, "needs both"),
        ("score - --formula .", LOG, "name the covariates"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_flags(command, text, message):
    assert message in run(f"{command} --horizon 3", text, code=1).stderr
