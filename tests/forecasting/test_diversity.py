"""Hill numbers, against enumeration, mpmath and simulated communities."""

import itertools
import pickle
from math import comb

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close
from scipy import optimize, special, stats

import hbjax as hb
from hbjax import Abundances, Incidences
from hbjax.data import transformed

slow = pytest.mark.slow
ORDERS = [0, 0.5, 1, 2, 3]
COUNTS = [4, 2, 2, 1, 1]
PLOTS = np.array(
    [[1, 1, 0, 1, 0, 0], [1, 0, 1, 0, 0, 0], [1, 1, 0, 0, 1, 0], [0] * 6, [1, 1, 1, 0, 0, 1]]
)
# A draw is a unit with one species.
DRAWS = np.repeat(np.eye(len(COUNTS), dtype=int), COUNTS, axis=0)
SAMPLES = {
    "draws": (Abundances.from_counts, COUNTS, DRAWS),
    "units": (Incidences.from_matrix, PLOTS, PLOTS),
}


def by_enumeration(table, size, q):
    """The Hill number of the mean spectrum of all subsamples."""
    counts = np.array([sum(rows) for rows in itertools.combinations(table, size)])
    shares = counts[counts > 0] / (size * table.sum() / len(table))
    if q == 1:
        return np.exp(special.entr(shares).sum() / len(counts))
    return (np.sum(shares**q) / len(counts)) ** (1 / (1 - q))


def coverage_by_enumeration(table, size):
    """The share of one more unit's species that a subsample holds."""
    seen = total = 0
    for last in range(len(table)):
        for rows in itertools.combinations(np.delete(table, last, axis=0), size):
            seen += np.sum((sum(rows) > 0) * table[last])
            total += table[last].sum()
    return seen / total


def of_population(counts, n, q):
    """Chao and Jost's (2015) series, term by term."""
    f1, f2 = (list(counts).count(j) for j in (1, 2))
    a = mp.mpf(2 * f2) / ((n - 1) * f1 + 2 * f2) if f2 else mp.mpf(2) / ((n - 1) * (f1 - 1) + 2)
    u = mp.mpf(int(sum(counts))) / n
    q = mp.mpf(q) + mp.mpf(10) ** -30
    unseen_after = lambda k: sum(
        mp.mpf(int(j) * comb(n - j, k)) / n / comb(n - 1, k) for j in counts
    )
    seen = sum(mp.binomial(q - 1, k) * (-1) ** k * unseen_after(k) for k in range(n))
    head = sum(mp.binomial(q - 1, r) * (a - 1) ** r for r in range(n))
    unseen = f1 * (1 - a) ** (1 - n) * (a ** (q - 1) - head) / n if f1 else 0
    return ((seen + unseen) / u**q) ** (1 / (1 - q))


@pytest.mark.parametrize("kind", SAMPLES)
def test_every_size_and_coverage_within_a_sample(kind):
    build, given, table = SAMPLES[kind]
    data = build(given)
    sizes = np.arange(1, len(table) + 1)
    expected = np.array([[by_enumeration(table, size, q) for size in sizes] for q in ORDERS])
    found = hb.diversity(data, ORDERS, size=sizes)
    close(found.estimate, expected, 1e-9)
    close(hb.diversity(data, ORDERS).estimate, expected[:, -1], 1e-9)
    assert set(found.basis.ravel()) == {"OBSERVED"}

    coverages = np.array([coverage_by_enumeration(table, size) for size in sizes[:-1]])
    close(found.coverage[0, :-1], coverages)
    between = hb.diversity(data, ORDERS, coverage=0.25 * coverages[:-1] + 0.75 * coverages[1:])
    close(between.size[0], sizes[:-2] + 0.75)
    close(between.estimate, 0.25 * expected[:, :-2] + 0.75 * expected[:, 1:-1], 1e-9)
    close(hb.diversity(data, ORDERS, coverage=data.coverage).estimate, expected[:, -1], 1e-9)


@pytest.mark.parametrize("counts", [[30, 9, 4, 2, 2, 1, 1, 1, 1], [7, 3, 1, 1, 1], [5, 5, 2]])
@pytest.mark.parametrize("units", [None, 40])
def test_the_population(counts, units):
    data = Incidences.from_frequencies(counts, units) if units else Abundances.from_counts(counts)
    orders = [0, 0.3, 1, 1.5, 2, 3, 4.5]
    found = hb.diversity(data, orders, size=np.inf)
    close(found.estimate[1:], [of_population(counts, int(data.size), q) for q in orders[1:]], 1e-9)
    f1 = counts.count(1)
    f2 = counts.count(2)
    n = data.size
    unseen = f1**2 / (2 * f2) if f2 else f1 * (f1 - 1) / 2
    close(found.estimate[0], len(counts) + (n - 1) / n * unseen)
    assert found.basis[:2].tolist() == ["LOWER_BOUND"] * 2
    assert "a lower bound" in " ".join(found.summary().split())


@slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 2e-5)])
def test_subsamples_of_a_large_sample(dtype, rtol):
    """Each frequency's hypergeometric law is summed in full, by its ratios."""
    spectrum = {1: 5000, 2: 900, 30: 40, 55: 20, 120: 9, 700: 5, 20_000: 2}
    data = Abundances.from_spectrum(dtype(list(spectrum)), dtype(list(spectrum.values())))
    n = int(data.size)
    for size in (3, 900, n // 3, n - 40):
        sums = np.zeros(3)
        for j, species in spectrum.items():
            k = np.arange(max(0, size + j - n), min(j, size) + 1.0)
            ratios = (j - k) * (size - k) / (k + 1) / (n - j - size + k + 1)
            chances = special.softmax(np.append(0, np.cumsum(np.log(ratios[:-1]))))
            sums += (
                species
                * np.array([special.entr(k / size), (k / size) ** 0.5, (k / size) ** 8])
                @ chances
            )
        expected = [np.exp(sums[0]), sums[1] ** 2, sums[2] ** (-1 / 7)]
        close(hb.diversity(data, [1, 0.5, 8], size=size).estimate, expected, rtol)


@slow
def test_past_the_sample():
    data = hb.datasets.gene_discovery()
    n = int(data.size)
    before, now, later, whole = hb.diversity(data, size=[n - 1, n, 3 * n, np.inf]).estimate.T
    close(later[0], data.n_species + hb.forecast(data, 2 * n).estimate)
    rate = (now[1] - before[1]) / (whole[1] - before[1])
    close(later[1], whole[1] - (whole[1] - now[1]) * (1 - rate) ** (2 * n), 1e-8)
    close(1 / later[2], 1 / whole[2] + (1 - 1 / whole[2]) / (3 * n))

    just_past = hb.diversity(data, coverage=data.coverage + 1e-7)
    close(just_past.estimate, now, 1e-5)
    far = hb.compare_sites(data, coverage=0.8)
    assert np.ceil(far.size) == n + hb.draws_needed(data, coverage=0.8).estimate
    close(hb.diversity(data, 0, size=far.size).coverage, 0.8, 1e-8)
    close(hb.diversity(data, coverage=1).estimate, whole)


@slow
@pytest.mark.parametrize("coverage", [0.9, 0.93, 0.95, 0.97])
def test_a_coverage_takes_the_draws_that_are_needed(coverage):
    data = Abundances.from_counts([46, 22, 17, 15, 15, 9, 8, 6, 6, 4, *[2] * 4, *[1] * 12])
    further = np.ceil(hb.diversity(data, 0, coverage=coverage).size) - data.size
    assert hb.draws_needed(data, coverage=coverage).estimate == max(further, 0)
    assert (further > 0) == (coverage > data.coverage)


@slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_orders_near_1_keep_their_digits(dtype, rtol):
    counts = [30, 9, 4, 2, 2, 1, 1, 1, 1]
    orders = [1 + sign * gap for gap in (1e-8, 1e-5, 1e-3, 0.02, 0.04) for sign in (-1, 1)]
    found = hb.diversity(Abundances.from_counts(dtype(counts)), orders, size=np.inf)
    close(found.estimate, [of_population(counts, sum(counts), q) for q in orders], rtol)


@slow
def test_an_order_too_high_for_the_sample_says_so():
    found = hb.diversity(Abundances.from_counts([5, 4, 3, 2, 2, 1, 1]), [2, 3, 6], size=np.inf)
    assert found.basis.tolist() == ["EXTRAPOLATED", "THIN", "THIN"]
    assert found.to_frame()["order"].tolist() == [2, 3, 6]


@pytest.mark.parametrize("build", [Abundances.from_counts, Incidences.from_matrix])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_column_that_numbers_the_rows_is_named(build, frame):
    columns = {"oak": PLOTS[:, 0], "ash": PLOTS[:, 1]}
    build(frame(columns))
    with pytest.warns(UserWarning, match="'plot' numbers the rows"):
        build(frame({"plot": np.arange(1, 6), **columns}))


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@given(spectrum=st.lists(st.sampled_from([0, 0, 1, 2, 9, 300]), min_size=6, max_size=6))
def test_any_sample_gives_ordered_numbers_or_says_why_not(dtype, spectrum):
    data = Abundances.from_spectrum(dtype([1, 2, 3, 9, 30, 5000]), dtype(spectrum), filtered=False)
    data = transformed(data, lambda form: form._replace(extent=2.0**30))  # one program for all
    sizes = np.maximum(np.array([0.01, 0.5, 1, 2, np.inf]) * max(data.size, 1), 1)
    for found in (hb.diversity(data, size=sizes), hb.diversity(data, coverage=[0.1, 0.6, 0.99])):
        estimate, lower, upper = map(np.asarray, found)
        if data.size <= 1:
            assert set(found.basis.ravel()) == {"UNKNOWN"}
            continue
        assert np.all((lower >= 1 - 1e-5) & (lower <= estimate) & (estimate <= upper))
        within = np.asarray(found.size[0] <= data.size)
        assert np.all(estimate[1:, within] <= estimate[:-1, within] * (1 + 1e-4))
        assert np.all(estimate[1:, :-1] <= estimate[1:, 1:] * (1 + 1e-4))


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("power", [0, 0.7, 1.2])
def test_limits_cover_simulated_communities(power):
    shares = special.softmax(-power * np.log(np.arange(1, 151)))
    data = Abundances.from_counts(np.random.default_rng(0).multinomial(200, shares, 500))

    def true_at(size):
        k = np.arange(size + 1)
        spectrum = stats.binom.pmf(k[:, None], size, shares[None]).sum(axis=1)
        return [np.exp(spectrum @ special.entr(k / size)), 1 / (spectrum @ (k / size) ** 2)]

    coverage_at = lambda size: 1 - shares @ (1 - shares) ** size
    cases = [({"size": size}, true_at(size)) for size in (100, 200, 400)]
    cases += [({"coverage": coverage_at(size)}, true_at(size)) for size in (100, 400)]
    cases += [({"size": np.inf}, [np.exp(special.entr(shares).sum()), 1 / (shares @ shares)])]
    for how, truth in cases:
        estimate, lower, upper = map(np.asarray, hb.diversity(data, [1, 2], **how))
        truth = np.array(truth)[:, None]
        assert np.mean((lower <= truth) & (truth <= upper), axis=1).min() >= 0.9, how
        assert np.all(np.median(upper - lower, axis=1) < 14 * estimate.std(axis=1)), how


@slow
@pytest.mark.optimised
def test_limits_allow_for_units_that_differ():
    rng = np.random.default_rng(0)
    chances = rng.gamma(2, 0.5, (400, 30, 1)) * rng.beta(0.4, 4, 200)
    tables = rng.random(chances.shape) < chances
    estimate, lower, upper = map(np.asarray, hb.diversity(Incidences.from_matrix(tables), size=5))
    truth = estimate.mean(axis=1, keepdims=True)
    assert np.mean((lower <= truth) & (truth <= upper), axis=1).min() >= 0.9
    close(np.mean(upper - lower, axis=1) / 2, 1.96 * estimate.std(axis=1), 0.2)


@slow
def test_batches_labels_tracing_and_storage(tmp_path):
    rows = np.array([[9, 4, 2, 2, 1, 1, 1], [0] * 7, [5, 5, 3, 1, 0, 0, 0]], float)
    data = Abundances.from_counts(rows).with_labels(["a", "empty", "b"])
    found = hb.diversity(data, [0, 1], coverage=0.9)
    assert found.basis[:, 1].tolist() == ["UNKNOWN"] * 2
    close(found["b"].estimate, hb.diversity(data["b"], [0, 1], coverage=0.9).estimate)
    close(found.difference("a", "b").estimate, found.estimate[:, 0] - found.estimate[:, 2])
    assert found.to_frame().loc["a", "size"].tolist() == [float(found.size[0, 0])] * 2
    of_row = lambda row: hb.diversity(Abundances.from_counts(row), [0, 1], coverage=0.9).upper
    close(jax.jit(jax.vmap(of_row))(rows).T, found.upper, 1e-8)
    hb.save(found, tmp_path / "found.hbjax")
    for stored in (hb.load(tmp_path / "found.hbjax"), pickle.loads(pickle.dumps(found))):
        assert stored.summary() == found.summary()


@slow
@pytest.mark.optimised
def test_a_large_batch_forecasts_only_those_past_their_sample():
    rng = np.random.default_rng(0)
    data = Abundances.from_counts(rng.poisson(rng.lognormal(0, 1.5, (520, 60))))
    found = hb.diversity(data, 0, coverage=0.93)
    assert 0.1 < np.mean(found.size > data.size) < 0.9
    close(list(found[:40]), list(hb.diversity(data[:40], 0, coverage=0.93)), 1e-7)


@slow
def test_a_model_at_a_coverage():
    """In Ewens' model, the draw after m is new with the chance theta / (theta + m)."""
    size = np.ceil(optimize.brentq(lambda m: 4.3 / (4.3 + m) - 0.1, 1, 1000))
    found = hb.compare_sites(hb.SpeciesSampling(4.3, 0.0, 0.0), coverage=0.9)
    close(found.estimate, np.sum(4.3 / (4.3 + np.arange(size))))


def test_refusals():
    data = Abundances.from_counts([COUNTS, COUNTS])
    for error, message, options in [
        (TypeError, "not both", {"size": 3, "coverage": 0.5}),
        (ValueError, r"q\[1\] is -1", {"q": [0, -1]}),
        (ValueError, "q is inf, but must be from 0 to 16", {"q": np.inf}),
        (ValueError, "size is 0", {"size": 0}),
        (ValueError, "coverage is 95", {"coverage": 95}),
        (ValueError, "pass a column", {"size": [1, 2, 3]}),
    ]:
        with pytest.raises(error, match=message):
            hb.diversity(data, **options)
    with pytest.raises(TypeError, match="needs Abundances or Incidences, not list"):
        hb.diversity(COUNTS)
    with pytest.raises(ValueError, match="Leave out pool"):
        hb.diversity(data.pool())
