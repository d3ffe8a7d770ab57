"""Surveys of units: their data, their curve and their backtest."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from reference import close
from scipy import stats

import hbjax as hb
from hbjax import Incidences
from hbjax.data import form_of, transformed

slow = pytest.mark.slow
PLOTS = np.array([[1, 3, 0, 1, 0], [1, 0, 0.5, 0, 0], [1, 1, 0, 0, 0], [0, 0, 0, 0, 0]])


def surveys(count, units, seed=0):
    """Of 300 species, in units that differ in richness."""
    rng = np.random.default_rng(seed)
    chances = rng.gamma(4, 0.25, (count, units, 1)) * rng.beta(0.3, 4, (count, 1, 300))
    return rng.random(chances.shape) < chances


def test_a_table_and_its_frequencies():
    table = Incidences.from_matrix(PLOTS)
    counts = Incidences.from_frequencies([3, 2, 1, 1], 4)
    means = [
        np.mean([np.any(rows, axis=0).sum() for rows in itertools.combinations(PLOTS, size)])
        for size in (1, 2, 3, 4)
    ]
    for data in (table, counts, Incidences.from_matrix(pd.DataFrame(PLOTS > 0))):
        assert repr(data) == "Incidences(4 units, 4 species)"
        close(data.rarefy(np.arange(1, 5)), means)
        close(data.coverage, 1 - 2 / 7 * 6 / (6 + 2))  # Q1 / U (T - 1) Q1 / ((T - 1) Q1 + 2 Q2)


def test_surveys_of_any_shapes_are_stored(tmp_path):
    data = Incidences.from_matrix({"north": PLOTS, "south": PLOTS[:3, :2]})
    hb.save(data, tmp_path / "surveys.hbjax")
    for stored in (data, hb.load(tmp_path / "surveys.hbjax"), pickle.loads(pickle.dumps(data))):
        assert (stored.size.tolist(), stored.n_species.tolist()) == ([4, 3], [4, 2])
        assert form_of(stored["south"]).table().tolist() == [[1, 1], [1, 0], [1, 1]]
    assert Incidences.from_matrix([PLOTS.tolist(), PLOTS[:2].tolist()]).size.tolist() == [4, 2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Incidences.from_matrix([1, 0, 1]), "use from_frequencies"),
        (lambda: Incidences.from_matrix([[1, 0], [1]]), "one entry for each species"),
        (lambda: Incidences.from_matrix([[1, np.nan]]), r"\[0, 1\] is nan"),
        (lambda: Incidences.from_matrix([PLOTS, -PLOTS]), "in survey 1"),
        (lambda: Incidences.from_frequencies([5, 1], 4), r"counts\[0\] is 5"),
        (lambda: Incidences.from_frequencies([1, 1], 2.5), "units is 2.5"),
        (lambda: hb.forecast(Incidences.from_matrix([PLOTS] * 2).pool(), 1), "as one table"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@slow
@pytest.mark.parametrize(("a", "b"), [(0.4, 30.0), (2.0, 50.0)])
def test_a_vast_beta_community_is_continued_by_the_first_success(a, b):
    """A species whose chance is beta first shows in the unit K of `FirstSuccess(a, b)`."""
    units = 20
    community = 1e13
    j = np.arange(1.0, 21)
    spectrum = np.round(community * stats.betabinom.pmf(j, units, a, b))
    data = Incidences.from_frequencies([1], units)
    data = transformed(data, lambda form: form._replace(frequency=j[None], species=spectrum[None]))
    more = np.array([1, 20, 180])
    unseen = stats.betanbinom(1, a, b).sf
    close(
        hb.forecast(data, more).estimate,
        community * (unseen(units - 1) - unseen(units + more - 1)),
        1e-6,
    )


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("shown", [10, 20])
def test_limits_cover_simulated_surveys(shown):
    tables = surveys(400, 40)
    data = Incidences.from_matrix(tables[:, :shown])
    truth = tables.any(axis=1).sum(axis=1) - data.n_species
    estimate, lower, upper = hb.forecast(data, 40 - shown)
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.92
    if shown == 20:  # from fewer, the prior decides much; the manual has that limit
        close(np.mean(estimate), truth.mean(), 0.15)


@slow
def test_the_questions_count_units():
    table = surveys(1, 12)[0]
    data = Incidences.from_matrix(table)
    needed = hb.draws_needed(data, new_species=10)
    before, after = hb.forecast(data, [needed.estimate - 1, needed.estimate]).estimate
    assert before < 10 <= after
    assert "Further units needed" in needed.summary()
    close(hb.compare_sites(data, 5).estimate, data.rarefy(5))
    traced = jax.jit(lambda x: hb.forecast(Incidences.from_matrix(x), 9).upper)
    close(traced(table * 1.0), hb.forecast(data, 9).upper, 1e-8)
    assert "Frequencies do not show" not in needed.summary()
    counted = Incidences.from_frequencies(table.sum(axis=0), 12)
    assert "Frequencies do not show" in hb.forecast(counted, 1).summary()
    with pytest.raises(TypeError, match="no model for Incidences"):
        hb.fit(hb.SpeciesSampling, data)


@slow
def test_a_backtest_hides_whole_units():
    """One unit holds all the rare species, so half of the subsamples miss them all."""
    table = np.ones((12, 100))
    table[1:, 20:] = 0
    whole = hb.backtest(Incidences.from_matrix(table))
    apart = hb.backtest(Incidences.from_frequencies(table.sum(axis=0), 12))
    assert whole.forecast.error > 0.6 > 0.2 > apart.forecast.error
    assert np.isnan(whole.fit.error)
    assert "each was hidden by itself" in " ".join(apart.summary().split())
