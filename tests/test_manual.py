"""The README, the manual and the examples run, and print what they say."""

import contextlib
import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest import mock

import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import hbjax as hb
from hbjax.cli import _commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def in_an_empty_folder(tmp_path):
    with contextlib.chdir(tmp_path):
        yield


def lines_of_tables(page):
    """The code in each column that is headed "Line"."""
    tables = re.findall(r"\| Line \|\n(.*?)\n\n", page.read_text(), re.DOTALL)
    cells = [row.split("|")[-2] for table in tables for row in table.splitlines()]
    return [line for cell in cells for line in re.findall(r"`(.*?)`", cell)]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.slow
@pytest.mark.usefixtures("in_an_empty_folder")
def test_code_of_a_page(page, capsys):
    """A comment after a `print` is what it prints, and the lines of the page's tables run."""
    source = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(source, page.name, "exec"), names := {})
    for line in lines_of_tables(page):
        eval(line, names)
        pyplot.close("all")
    printed = capsys.readouterr().out.splitlines()
    promised = re.findall(r"^print\(.*\)  # (.*)", source, re.MULTILINE)
    assert promised
    assert [line for line in promised if line not in printed] == [], printed


@pytest.mark.slow
@pytest.mark.usefixtures("in_an_empty_folder")
def test_commands_of_the_manual():
    commands = [
        line
        for page in PAGES
        for line in re.findall(
            r"^hbjax ((?:diversity|fit|forecast|inspect|power|regress|score|simulate) .*)",
            page.read_text(),
            re.MULTILINE,
        )
    ]
    assert commands
    for command in commands:
        result = CliRunner().invoke(_commands.hbjax, shlex.split(command, comments=True))
        assert result.exit_code == 0, result.stderr


def test_links_and_names_of_the_manual():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    api = (ROOT / "docs" / "api.md").read_text()
    modules = (hb, hb.laws, hb.special, hb.hypothesis, hb.moments, hb.datasets, hb.plot)
    assert [
        name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", api)
    ] == []


def example(name, capsys, *arguments):
    with mock.patch.object(sys, "argv", [name, *arguments]):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    return capsys.readouterr().out


def test_table1(capsys):
    printed = example("table1", capsys)
    assert (printed.count("\n"), printed.count("*")) == (31, 5)
    assert "0.185856  0.263118  0.111990  INTERIOR" in printed


def test_hessians(capsys):
    assert example("hessians", capsys).count("1e-12: True") == 2


@pytest.mark.slow
def test_network(capsys):
    constant, network, truth = map(float, re.findall(r"\d\.\d+", example("network", capsys)))
    assert network - truth < 0.2 * (constant - truth)


@pytest.mark.slow
def test_monte_carlo(capsys):
    shares = list(
        map(
            float,
            re.findall(r"([\d.]+)%", example("monte_carlo", capsys, "4000", "1")),
        )
    )
    assert all(93.5 <= share <= 96.5 for share in shares[:4])
    assert all(3.5 <= share <= 6.5 for share in shares[4:6])


@pytest.mark.slow
def test_hierarchical(capsys):
    printed = example("hierarchical", capsys)
    separate, pooled, posterior = map(float, re.findall(r"\d\.\d+", printed))
    assert posterior < 0.8 * min(separate, pooled)


@pytest.fixture
def study(capsys, tmp_path, monkeypatch):
    """Runs one that draws a picture."""
    monkeypatch.setattr(hb, "setup", lambda: None, raising=False)

    def run(name, *arguments):
        printed = example(name, capsys, str(tmp_path / "study.png"), *arguments)
        pyplot.close("all")
        assert (tmp_path / "study.png").stat().st_size > 10_000
        return printed

    return run


@pytest.mark.slow
@pytest.mark.optimised
def test_distance_rate(study):
    rates = re.findall(r"n\^\((\S+) \+- (\S+)\)", study("distance_rate", "50000"))
    (distance, _), (one_sided, error) = (map(float, rate) for rate in rates)
    assert abs(one_sided + 0.5) < 4 * error + 0.05
    assert distance < -0.65


@pytest.mark.slow
def test_follow_up(study):
    by_gradient, by_trying = re.findall(r": (\d+) periods", study("follow_up"))
    assert by_gradient == by_trying


@pytest.mark.slow
def test_own_hessian(study):
    right, wrong = map(float, re.findall(r"at most (\S+)", study("own_hessian")))
    assert right < 1e-11
    assert wrong > 1e-2
