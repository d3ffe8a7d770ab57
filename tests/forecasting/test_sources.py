"""Every question takes every source, and gives the sums that the source's own curve implies."""

import functools
import pickle

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from custom_models import Spiked
from reference import close

import hbjax as hb

pytestmark = pytest.mark.slow

PERIODS = 600  # at a discount of 5%, later ones count for under 1e-12
M = np.arange(1, PERIODS + 40)
AGES = np.array([26, 14, 3, 0])
COHORTS = 2000 * np.array([1, 1.5])
PRIOR = [-1.5, 1.3], np.eye(2)


def hazards_of(model):
    """In NumPy, with the periods on the first axis."""
    w1, w2 = (np.asarray(x, float)[None] for x in (model.w1, model.w2))
    odds = w1 / (w2 + M[:, None] - 1)
    if isinstance(model, Spiked):
        odds *= np.where(M[:, None] % 12 == 0, np.asarray(model.spike, float)[None], 1)
    return odds / (1 + odds)


def curve_of(model):
    return np.vstack([np.ones(2), np.cumprod(1 - hazards_of(model), axis=0)])


def triangles():
    """Two plans of four cohorts each, as their harmonic models expect them."""
    curves = (COHORTS * curve_of(hb.HarmonicTrials([0.7, 0.9], [3.8, 3.5]))[:27]).T
    return np.where(np.arange(27) <= AGES[:, None], curves[:, None], np.nan)


def data():
    return hb.WaitingTimes.from_survivors(triangles()).pool().with_labels(["a", "b"])


def regression_rows():
    curves = triangles()[:, 0]
    table = {"t": [*range(1, 27), 26] * 2, "waits": ([0] * 26 + [1]) * 2}
    table |= {"n": np.column_stack([-np.diff(curves), curves[:, -1]]).ravel()}
    table |= {"plan": ["a"] * 27 + ["b"] * 27}
    found = hb.regress("t", "plan", censored="waits", weights="n", data=table)
    return found.at(pd.DataFrame({"plan": ["a", "b"], "age": [14, 3]}, ["a", "b"]), age="age")


WAITS = {
    "data": (data, "EXTRAPOLATED"),
    "fit": (lambda: hb.fit(hb.HarmonicTrials, data()), "MODEL"),
    "own fit": (lambda: hb.fit(Spiked, data(), fixed={"spike": 3.0}), "MODEL"),
    "posterior": (
        lambda: hb.posterior(hb.HarmonicTrials, data(), prior=hb.Prior(*PRIOR)),
        "SHRUNKEN",
    ),
    "regression": (regression_rows, "MODEL"),
    "model": (lambda: Spiked([0.7, 0.9], 3.8, 3.0), "MODEL"),
}


def customers_of(name):
    """For each plan, its number of active customers by age."""
    counts = np.zeros((27, 2))
    if name == "regression":
        counts[[14, 3], [0, 1]] = 1
    else:
        counts[AGES] = triangles()[:, np.arange(4), AGES].T
    return counts


def assert_answer(found, expected, basis, rtol, dtype, has_limits=True):
    assert found.estimate.dtype == dtype
    close(found.estimate, expected, rtol)
    assert set(found.basis.ravel()) == {basis}
    assert basis in str(found)
    assert len(found.to_frame()) == np.size(expected)
    if not has_limits:
        assert np.isnan([found.lower, found.upper]).all()
        return
    assert np.all((found.lower < found.estimate) & (found.estimate < found.upper))
    if found.batch_shape:
        difference = found.difference("b", "a")
        total = found.total()
        close(total.estimate, np.sum(expected, axis=-1), rtol)
        assert np.all((difference.lower < difference.estimate) & (total.estimate < total.upper))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", WAITS)
def test_every_question_of_every_source_of_waiting_times(name, dtype):
    with jax.enable_x64(dtype == np.float64):
        make, basis = WAITS[name]
        source = make()
        if name == "data":
            curve = np.asarray(hb.forecast(source, np.arange(len(M) + 1)).estimate, float)
        else:
            curve = curve_of(getattr(source, "model", source))
        # A posterior's mean is near the answer of its medians, and no more.
        rtol = 2e-3 if name == "posterior" else 1e-9 if dtype == np.float64 else 5e-5
        check = functools.partial(assert_answer, basis=basis, rtol=rtol, dtype=dtype)

        def paid(counts, factors, rate):
            weights = np.asarray(factors) * (1.0 + rate) ** -np.arange(len(factors))
            each = [weights @ curve[age : age + len(weights)] / curve[age] for age in range(27)]
            return 20 * np.sum(counts * each, axis=0)

        newcomer = np.eye(27)[:, :1]
        limited = name != "model"
        check(hb.forecast(source, [30, 36]), curve[[30, 36]], has_limits=limited)
        terms = [(0.05, {}, [1] * PERIODS), (0, {"horizon": 30, "schedule": [0]}, [0] + [1] * 29)]
        for rate, how, factors in terms:
            found = hb.lifetime_value(source, 20, rate, **how)
            check(found, paid(newcomer, factors, rate), has_limits=limited)
        if name == "model":
            for question in (lambda x: hb.base_value(x, 20, 0.05), lambda x: hb.subscribers(x, 3)):
                with pytest.raises(TypeError, match="has no customers"):
                    question(source)
            return
        counts = customers_of(name)
        for rate, how, factors in terms:
            check(hb.base_value(source, 20, rate, **how), paid(counts, factors, rate))
        staying = [paid(counts, np.eye(12)[h], 0) / 20 for h in range(1, 12)]
        check(hb.subscribers(source, 11), staying)


def new_species(w1, alpha, draws, species, more):
    """The expected number after each further draw, and the chance that the next is new."""
    found = [species]
    for m in range(more):
        found.append(found[-1] + (w1 + alpha * found[-1]) / (w1 + draws + m))
    return np.array(found[:-1]) - species, np.diff(found)


GENES = hb.datasets.gene_discovery
SPECIES = {
    "data": (GENES, "EXTRAPOLATED"),
    "fit": (lambda: hb.fit(hb.SpeciesSampling, GENES()), "MODEL"),
    "posterior": (
        lambda: hb.posterior(hb.SpeciesSampling, GENES(), prior=hb.Prior([3, 0], np.eye(2))),
        "SHRUNKEN",
    ),
    "model": (lambda: hb.SpeciesSampling(46.0, 0.0, 0.67), "MODEL"),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECIES)
def test_every_question_of_every_source_of_species(name, dtype):
    with jax.enable_x64(dtype == np.float64):
        make, basis = SPECIES[name]
        source = make()
        model = SPECIES["model"][0]() if name == "data" else getattr(source, "model", source)
        parameters = float(model.w1), float(model.alpha)
        new, chance = new_species(*parameters, *((0, 0) if name == "model" else (959, 473)), 3000)
        # The data's own method is another, and a posterior's mean is not its medians' answer.
        rtol = {"data": 0.15, "posterior": 0.06}.get(name, 1e-4)
        check = functools.partial(
            assert_answer, basis=basis, rtol=rtol, dtype=dtype, has_limits=name != "model"
        )
        check(hb.forecast(source, [100, 959]), new[[100, 959]])
        check(hb.draws_needed(source, new_species=100), np.argmax(new >= 100))
        check(hb.draws_needed(source, coverage=0.7), np.argmax(chance <= 0.3))
        check(hb.compare_sites(source, 2000), new_species(*parameters, 0, 0, 2001)[0][-1])


def test_a_fit_of_sequences_forecasts_its_successes():
    fit = hb.fit(hb.HarmonicTrials, hb.datasets.record_warm_years())
    w1 = float(fit.model.w1)
    w = float(fit.model.w)
    found = hb.forecast(fit, 30)
    close(found.estimate, np.sum(w1 / (w + 358 + np.arange(30))))
    assert "Successes expected" in str(found)
    with pytest.raises(TypeError, match="not a Fit of HarmonicTrials and Sequences"):
        hb.lifetime_value(fit, 1, 0.1)
    with pytest.raises(TypeError, match="needs Abundances"):
        hb.draws_needed(fit, new_species=1)


def test_a_fits_limits_are_those_of_predict_and_it_works_under_jit_and_grad():
    fit = WAITS["fit"][0]()
    found = hb.lifetime_value(fit, 20, 0.05)
    close(list(found), fit.predict(lambda m: 20 * m.first_success().discounted_mean(0.05)))
    scheduled = hb.lifetime_value(fit, 20, 0.05, schedule=[0, 0.5])
    first_renewal = curve_of(fit.model)[1] / 1.05
    close(scheduled.estimate, found.estimate - 20 - 10 * first_renewal)
    total = lambda data, rate: hb.base_value(data, 20, rate).total().upper
    slope = jax.jit(jax.grad(total, 1))(fit.data, 0.05)
    close(slope, (total(fit.data, 0.050001) - total(fit.data, 0.049999)) / 2e-6, 1e-6)


def test_a_forecast_is_indexed_by_data_set_and_keeps_its_errors():
    found = hb.lifetime_value(data(), [[1.0], [2.0], [3.0]], 0.05)
    each = hb.lifetime_value(data(), 1.0, 0.05)
    close(found.total().upper, np.array([1, 2, 3]) * each.total().upper)
    close(found["b"].estimate, np.array([1, 2, 3]) * each.estimate[1])
    assert (found.labels, each[::-1].labels) == (None, ["b", "a"])
    for copy in (pickle.loads(pickle.dumps(each)), jax.jit(lambda x: x)(each), each[::-1]):
        close(list(copy.difference("a", "b")), list(each.difference(0, 1)))


def test_no_new_basis_equals_a_status():
    assert not {hb.Basis.MODEL, hb.Basis.SHRUNKEN} & set(hb.Status)


@pytest.mark.parametrize("name", ["posterior", "regression", "model"])
def test_the_plots_draw_a_sources_own_forecast(name):
    source = WAITS[name][0]()
    axes = lambda: matplotlib.figure.Figure().subplots()
    last = hb.plot.survival(source, axes(), until=36).lines[-1].get_xydata()[-1]
    close(last, [36, hb.forecast(source, 36).estimate[1]])
    last = hb.plot.hazard(source, axes(), until=36).lines[-1].get_xydata()[-1]
    close(last, [36, hazards_of(getattr(source, "model", source))[35, 1]], 2e-3)
    if name != "regression":
        source = SPECIES[name][0]()
        last = hb.plot.accumulation(source, axes(), more=100).lines[-1].get_ydata()[-1]
        close(last, hb.forecast(source, 100).estimate + 473 * (name != "model"))


def test_what_a_source_lacks_is_named():
    found = hb.regress([1, 2, 3, 3], np.ones(4), censored=[0, 0, 0, 1], weights=[6, 2, 1, 3])
    refusals = {
        r"regression\.at\(rows\)$": lambda: hb.forecast(found, 3),
        r"at\(rows, age=\.\.\.\)": lambda: hb.subscribers(found.at([1]), 3),
        "not the class HarmonicTrials": lambda: hb.forecast(hb.HarmonicTrials, 3),
        "not DisasterWalk": lambda: hb.forecast(hb.DisasterWalk(1.0, 1.0, 1.0), 3),
        "pass size=": lambda: hb.compare_sites(hb.SpeciesSampling(1.0, 0.0, 0.5)),
        "missed draws": lambda: hb.draws_needed(hb.SpeciesSampling(1.0, 2.0, 0.5), coverage=0.9),
        "horizon counts 1": lambda: hb.lifetime_value(data(), 1, 0, horizon=1, schedule=[0, 1]),
        r"schedule\[0\] is -1": lambda: hb.lifetime_value(data(), 1, 0.1, schedule=[-1]),
        "horizon is 0": lambda: hb.base_value(data(), 1, 0, horizon=0),
    }
    for message, call in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
