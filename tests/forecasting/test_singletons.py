"""Samples whose singletons were removed."""

import io

import numpy as np
import pytest

import hbjax as hb
from hbjax import Abundances
from hbjax.data import lacks_singletons

COUNTS = np.random.default_rng(0).poisson(400 / np.arange(1, 801))
FILTERED = COUNTS * (COUNTS > 1)


def test_which_samples_lack_them():
    few_left = np.append(FILTERED, [1, 1, 1])
    even = np.random.default_rng(0).poisson(15, 40)
    data = Abundances.from_counts([COUNTS, FILTERED, few_left, COUNTS * (COUNTS > 4), even, [9, 7]])
    assert lacks_singletons(data).tolist() == [False, True, True, True, False, False]
    assert not lacks_singletons(Abundances.from_counts(FILTERED, filtered=False))
    assert lacks_singletons(Abundances.from_counts([9, 7], filtered=True))
    with pytest.raises(ValueError, match="True, False or None"):
        Abundances.from_counts(COUNTS, filtered="no")


def test_the_warning_names_those_that_may_be_filtered_too():
    data = Abundances.from_counts([COUNTS, FILTERED, [9, 7]]).with_labels([*"abc"])
    with pytest.warns(UserWarning, match=r"from 1 of 3 samples \('b'\).*Nor.*\('c'\)"):
        assert data.coverage[2] == 1


def test_whole_samples_are_seldom_suspected():
    rng = np.random.default_rng(0)
    for species, mean, sigma in [(100, 3, 0), (100, 2, 1), (1000, 10, 1), (300, 1, 2)]:
        counts = rng.poisson(mean * rng.lognormal(0, sigma, (500, species)))
        assert np.mean(lacks_singletons(Abundances.from_counts(counts))) < 0.01


def test_reading_and_coverage_warn():
    text = ("count\n" + "\n".join(map(str, FILTERED[FILTERED > 0]))).encode()
    with pytest.warns(UserWarning, match="Singletons are missing from this sample.*--filtered no"):
        data = hb.read(io.BytesIO(text), "abundances")
    with pytest.warns(UserWarning, match="coverage is too high"):
        assert data.coverage == 1
    assert hb.read(io.BytesIO(text), "abundances", filtered=False).coverage == 1


@pytest.mark.slow
def test_every_question_says_so():
    data = Abundances.from_counts([COUNTS, FILTERED]).with_labels(["raw", "denoised"])
    for found in (
        hb.forecast(data, 1000),
        hb.draws_needed(data, new_species=5),
        hb.diversity(data, 0, size=np.inf),
        hb.compare_sites(data, 10_000),
    ):
        assert np.isnan(found.estimate).tolist() == [False, True]
        assert "missing from 1 of 2 samples ('denoised')" in " ".join(found.summary().split())
    assert hb.diversity(data, 1).basis.tolist() == ["OBSERVED", "FILTERED"]
    tried = hb.backtest(data)
    assert np.isnan(tried.forecast.coverage).tolist() == [False, True]
    assert "makes singletons anew" in " ".join(tried.summary().split())
