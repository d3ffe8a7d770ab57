"""The README, the manual and the examples run, and print what they say."""

import contextlib
import re
import runpy
import sys
from unittest import mock

import pages
import pytest
from matplotlib import pyplot
from pages import PAGES, ROOT

import hbjax as hb


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(pages.examples_of(page))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_examples_of_a_page(page, tmp_path):
    with contextlib.chdir(tmp_path):
        untrue = [
            f"{example.code}\nprints\n{printed}"
            for example, printed in pages.run(page)
            if not example.is_true_to(printed)
        ]
    assert not untrue, "\n\n".join(untrue)


@pytest.mark.parametrize(
    ("markdown", "true"),
    [
        ("```python\nprint(1 + 1)  # 2\n```\n", True),
        ("```python\nprint(1 + 1)  # 3\n```\n", False),
        ("```python\nprint(1, 2, 3)\n```\n\n```text\n1 ... 3\n```\n", True),
        ("```python\nprint(1, 2, 3)\n```\n\n```text\n1 ... 4\n```\n", False),
        ("```console\n$ hbjax --version\nhbjax...\n```\n", True),
        ("```console\n$ hbjax --version\nanother\n```\n", False),
    ],
)
def test_a_wrong_output_is_noticed(markdown, true, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(markdown)
    assert [example.is_true_to(printed) for example, printed in pages.run(page)] == [true]


def test_links_lead_to_files():
    """`make docs` checks the anchors too."""
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_is_in_the_overview():
    api = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    modules = (hb, hb.laws, hb.special, hb.hypothesis, hb.moments, hb.datasets, hb.plot)
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", api)] == []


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
