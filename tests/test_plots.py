"""The pictures draw the right numbers, and say what they leave out."""

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from reference import close

import hbjax as hb
from hbjax import plot

pytestmark = pytest.mark.slow


def axes(layout=None):
    return matplotlib.figure.Figure(layout=layout).subplots()


def test_waiting_times():
    fit = hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_counts([6, 2, 1], 3))
    ax = axes()
    assert plot.survival(fit, ax, until=9) is ax
    observed, fitted, ahead = (line.get_xydata().T for line in ax.lines)
    close(observed, [[1, 2, 3], [1 / 2, 1 / 3, 1 / 4]])
    close(fitted[1], 1 / (fitted[0] + 1), 1e-7)
    estimate, lower, upper = hb.forecast(fit.data, np.arange(3, 10))
    close(np.unique(ahead, axis=1), [np.arange(3, 10), estimate])
    band = ax.collections[0].get_paths()[0].vertices
    close(np.unique(band[band[:, 0] == 9, 1]), [lower[-1], upper[-1]])
    observed, ahead = plot.hazard(fit.data, axes(), until=9, level=None).lines
    close(observed.get_ydata(), [1 / 2, 1 / 3, 1 / 4])
    close(ahead.get_ydata(), 1 - estimate[1:] / estimate[:-1])
    close(plot.likelihood(fit, axes()).lines[-1].get_xydata(), [[1 / 3, 1 / 3]], 1e-7)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_legend_is_beside_the_curves_and_inside_the_figure(layout):
    ax = plot.survival(hb.datasets.retention(), axes(layout))
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1


def test_a_base_over_its_dates_and_as_a_heat_map():
    triangle = [[100, 80, 70], [120, 90, np.nan], [110, np.nan, np.nan]]
    base = hb.Cohorts.from_survivors(triangle, start="2024-01")
    past, ahead, _ = plot.subscribers(base, 2, axes(), new=50).lines
    assert past.get_xdata().astype(str).tolist() == ["2024-01-31", "2024-02-29", "2024-03-31"]
    close(past.get_ydata(), [100, 200, 270])
    close(ahead.get_ydata(), [270, *hb.subscribers(base, 2, new=50).estimate])
    ax = plot.cohorts(base, axes())
    close(ax.images[0].get_array().filled(np.nan), [[0.8, 0.7], [0.75, np.nan], [np.nan] * 2])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["2024-01", "2024-02", "2024-03"]
    curve = plot.survival(base, axes(), until=9).lines[-1].get_xydata().T
    close(curve[1], hb.forecast(base, curve[0]).estimate)
    churn = plot.hazard(hb.outlook(base), axes(), until=9).lines[-1].get_ydata()
    close(np.prod(1 - churn), curve[1, -1])
    without_dates = plot.subscribers(hb.datasets.retention(), 2, axes())
    close(without_dates.lines[-2].get_ydata()[0], 173 + 394)


def test_thin_ages_get_no_dots():
    data = hb.WaitingTimes.from_survivors([[1, 1, 1, 1, 0], [900, 700, 600, 540, np.nan]]).pool()
    for ax in (plot.survival(data, axes()), plot.hazard(data, axes())):
        assert ax.lines[0].get_xdata().tolist() == [1, 2, 3]
        assert "too few subjects" in ax.get_title(loc="left")


def test_a_missing_forecast_is_explained():
    ax = plot.survival(hb.WaitingTimes.from_survivors([9, 9, 9]), axes())
    assert "too few" in ax.get_title(loc="left")


def test_species():
    fit = hb.fit(hb.SpeciesSampling, hb.datasets.gene_discovery())
    ends = [line.get_xydata()[-1] for line in plot.accumulation(fit, axes()).lines]
    new = hb.forecast(fit.data, 959).estimate
    close(ends, [[959, 473], [1918, 473 + 306.31375], [1918, 473 + new]], 1e-7)
    close(plot.spectrum(fit, axes()).lines[0].get_xydata()[:3], [[1, 346], [2, 57], [3, 19]])
    pooled = hb.Abundances.from_counts([[2, 1, 0], [5, 1, 1]]).pool()
    ax = plot.accumulation(pooled, axes())
    close(ax.lines[0].get_xydata()[-1], [7, 3])
    assert "only the largest" in ax.get_title(loc="left")
    with pytest.raises(TypeError, match="for WaitingTimes, not Abundances"):
        plot.survival(fit)


def test_the_band_of_a_sample_is_that_of_compare_sites():
    data = hb.datasets.gene_discovery()
    outline = plot.accumulation(data, axes()).collections[0].get_paths()[0].vertices
    size = outline[np.argmin(np.abs(outline[:, 0] - 500)), 0]
    _, lower, upper = hb.compare_sites(data, size)
    close(np.unique(outline[outline[:, 0] == size, 1]), [lower, upper])


@pytest.mark.parametrize("by", ["size", "coverage"])
def test_diversity_of_groups(by):
    rng = np.random.default_rng(0)
    data = hb.Abundances.from_counts(rng.poisson(rng.lognormal(0, 1.3, (12, 60))))
    ax = plot.diversity(data, axes(), q=1, by=by, groups=["$a$", "b"] * 6)
    bands, _, extrapolated, dots = ax.collections
    observed = hb.diversity(data, 1)
    close(dots.get_offsets(), np.transpose([getattr(observed, by), observed.estimate]))
    ends = [curve[-1, 1] for curve in extrapolated.get_segments()]
    close(ends, hb.diversity(data, 1, size=2 * data.size).estimate)
    assert len(bands.get_paths()) == 12
    assert len(np.unique(dots.get_facecolors(), axis=0)) == 2
    first = ax.get_legend().get_texts()[0]
    assert (first.get_text(), first.get_parse_math()) == ("$a$", False)


@pytest.mark.optimised
def test_records_ahead_with_and_without_the_trend():
    values = np.random.default_rng(0).normal(size=(3, 60)) + 0.05 * np.arange(60)
    ax = plot.records_ahead(pd.DataFrame(values, columns=range(1961, 2021)), 10, axes())
    observed, _, no_trend, trend = (line.get_xydata()[-1] for line in ax.lines)
    highest = np.maximum.accumulate(values, axis=1)
    close(observed, [2020, np.sum(np.diff(highest[:, 29:]) > 0)])
    close(no_trend - observed, [10, 3 * np.sum(1 / np.arange(61, 71))])
    close(trend - observed, [10, hb.records_ahead(values, 10).estimate])


def test_a_legend_names_only_what_is_drawn():
    def legend_of(ax):
        return [text.get_text() for text in ax.get_legend().get_texts()]

    assert legend_of(plot.spectrum(hb.datasets.gene_discovery(), axes())) == ["observed"]
    ax = plot.records(hb.datasets.record_warm_years(), axes(), level=0.999)
    assert "99.9% of iid series" in legend_of(ax)


def test_records_and_walks():
    ax = plot.records(hb.datasets.record_warm_years(), axes())
    close(ax.lines[-1].get_xydata()[-1], [358, 11])
    assert {text.get_text(): text.xy for text in ax.texts}["1733"] == (75, 6)
    many = hb.Sequences.from_records(np.tile([1, 1, 2], (60, 1))).pool()
    title = plot.records(many, axes()).get_title(loc="left")
    assert "first 50 of 60" in title
    assert "60 ties" in title
    path = hb.DisasterWalk(1.0, 2.0, 0.5).sample(jax.random.key(0), 30)
    close(plot.paths(path, axes()).lines[1].get_ydata(), np.maximum.accumulate(path))
