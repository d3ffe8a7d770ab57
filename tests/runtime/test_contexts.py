"""hbjax inside the caller's `shard_map`, mesh, device, settings and transformations."""

import copy
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from law_cases import CASES
from reference import close

import hbjax as hb
from hbjax import HarmonicTrials, SpeciesSampling, WaitingTimes, hypothesis
from hbjax._runtime.threads import in_threads

EVENTS = np.random.default_rng(0).poisson([40, 15, 9, 5, 4], (16, 5)).astype(float)
KEY = jax.random.key(0)
MESH = jax.make_mesh((4,), ("sets",))


def fit_of(events, **options):
    return hb.fit(HarmonicTrials, WaitingTimes.from_counts(events, 30), **options)


def split(values):
    return jax.device_put(values, NamedSharding(MESH, P("sets")))


def on_each_device(fn):
    return jax.jit(jax.shard_map(fn, mesh=MESH, in_specs=P("sets"), out_specs=P("sets")))


@pytest.mark.slow
def test_fits_and_draws_inside_shard_map():
    def figures(events):
        fit = fit_of(events)
        return fit.stderr["w1"], fit.model.sample_success_times(KEY, 2)

    errors, draws = on_each_device(figures)(split(EVENTS))
    close(errors, fit_of(EVENTS).stderr["w1"], 1e-12)
    close(np.asarray(draws)[4:8], fit_of(EVENTS)[4:8].model.sample_success_times(KEY, 2))


def test_what_does_not_vary_stays_replicated():
    shared = jax.shard_map(
        lambda w1: HarmonicTrials(w1, 1.0).count(9).sample(KEY),
        mesh=MESH,
        in_specs=P(),
        out_specs=P(),
    )
    assert jax.jit(shared)(2.0) == HarmonicTrials(2.0, 1.0).count(9).sample(KEY)


@pytest.mark.slow
def test_everything_has_a_type_inside_shard_map():
    def everything(events):
        fit = fit_of(events)
        w1 = events[:, 0]
        species = SpeciesSampling(w1, 1.0, 0.3)
        laws = [case.build(w1 / 100, *case.parameters[1:]) for case in CASES.values()]
        return [
            fit.predict(lambda model: model.probability(3)),
            jax.grad(lambda events: fit_of(events).params["w1"].sum())(events),
            hb.fit(hb.PowerTrials, WaitingTimes.from_times(events + 1)).loglik,
            hb.fit(SpeciesSampling, species.sample_abundances(KEY, 9)).loglik,
            hb.fit(SpeciesSampling, hb.Sequences.from_outcomes(species.sample(KEY, 9))).loglik,
            hb.DisasterWalk(w1, 1.0, 0.5).sample(KEY, 9),
            species.sample_weights(KEY, 3),
            [law.sample(KEY) for law in [*laws, species.limit()]],
        ]

    shapes = on_each_device(everything).trace(split(EVENTS)).out_info
    assert {leaf.shape[0] for leaf in jax.tree.leaves(shapes)} == {16}


@pytest.mark.parametrize(("size", "transform"), [(16, lambda fn: fn), (13, jax.jit)])
def test_a_mesh_that_the_caller_has_set(size, transform):
    with jax.set_mesh(MESH):
        found = transform(lambda events: fit_of(events, mesh=MESH).loglik)(EVENTS[:size])
    close(found, fit_of(EVENTS).loglik[:size], 1e-13)
    assert len(found.devices()) == 4


@pytest.mark.slow
def test_tests_and_limits_of_explicitly_sharded_fits():
    def figures(events):
        full = fit_of(events)
        held = fit_of(events, fixed={"w2": 1.0})
        return [
            hypothesis.likelihood_ratio_test(full, held).pvalue,
            hypothesis.distance_test(full, HarmonicTrials(0.5, 1.0)).pvalue,
            hypothesis.compare({"full": full, "held": held}).delta_aic,
            *full.confint()["w1"],
            *full.predict(lambda model: model.probability(9)),
        ]

    with jax.set_mesh(MESH):
        found = figures(split(EVENTS))
    for sharded, alone in zip(found, figures(EVENTS), strict=True):
        close(sharded, alone, 1e-9)


@pytest.mark.slow
def test_results_stay_on_the_device_of_the_input():
    device = jax.devices()[2]
    events = jax.device_put(EVENTS, device)
    fit = fit_of(events)
    results = [
        *(fit, fit[3], fit.params, fit.stderr, fit.bic, fit.confint(method="wald")),
        WaitingTimes.from_times(events + 1),
        fit_of(EVENTS, fixed={"w2": events[:, 0]}).loglik,
        SpeciesSampling(1.0, 1.0, 0.5).after(events, 0).w2,
    ]
    assert [x.devices() for x in jax.tree.leaves(results)] == [{device}] * len(
        jax.tree.leaves(results)
    )


@pytest.mark.parametrize(
    ("context", "name", "value"),
    [
        (jax.default_matmul_precision, "jax_default_matmul_precision", "bfloat16"),
        (jax.debug_nans, "jax_debug_nans", True),
        (jax.disable_jit, "jax_disable_jit", True),
        (jax.numpy_dtype_promotion, "jax_numpy_dtype_promotion", "strict"),
        (jax.threefry_partitionable, "jax_threefry_partitionable", False),
        (jax.debug_infs, "jax_debug_infs", True),
    ],
)
def test_workers_see_the_callers_settings(context, name, value):
    with context(value):
        assert in_threads(lambda _: jax.config.values[name], range(8)) == [value] * 8


def test_workers_are_other_threads_under_the_usual_settings(float32):
    assert threading.get_ident() not in in_threads(lambda _: threading.get_ident(), range(8))


def regression():
    frame = {"t": [1, 2, 3, 3] * 2, "c": [0, 0, 0, 1] * 2, "n": [6, 2, 1, 3, 12, 3, 2, 9]}
    frame |= {"plan": list("aaaabbbb")}
    return hb.regress("t", "plan", censored="c", weights="n", data=frame)


@pytest.mark.parametrize("make", [lambda: fit_of(EVENTS), regression])
def test_a_copy_has_the_same_structure(make):
    result = make()
    traces = []
    read = jax.jit(lambda result: traces.append(1) or result.loglik)
    for other in (result, copy.deepcopy(result), pickle.loads(pickle.dumps(result)), make()):
        close(jax.tree.map(lambda *x: np.stack(x), result, other).loglik[1], read(other))
    assert len(traces) == 1


def test_abstract_results_can_be_shown_and_read():
    result = regression()
    fit = fit_of(EVENTS)
    things = (fit, fit.data, fit.model, result, hypothesis.compare({"a": fit}))
    shown = [repr(jax.eval_shape(lambda x: x, thing)).split("(")[0] for thing in things]
    assert shown == ["Fit", "WaitingTimes", "HarmonicTrials", "Regression", "Comparison"]
    read = lambda r: jnp.stack(
        [
            r.params["Intercept"],
            r.stderr["Intercept"],
            *r.confint()["Intercept"],
            r.model({"plan": ["b"]}).w1[0],
        ]
    )
    close(jax.jit(read)(result), read(result))


def test_results_pickled_before_they_kept_their_rounding_errors():
    result = regression()
    table = hypothesis.compare({"a": fit_of(EVENTS)})
    old = copy.deepcopy((result, table))
    del vars(old[0])["_errors"], vars(old[1])["_lead"]
    vars(old[0])["_designs"] = tuple(type(d)(*d[:5]) for d in result._designs)
    forecast = lambda r: r.predict(lambda model: model.probability(2), {"plan": ["b", "a"]})
    close(forecast(old[0]), forecast(result))
    close(old[1].weight, table.weight)


@pytest.mark.slow
def test_everything_traces_under_strict_promotion():
    def everything(x):
        species = SpeciesSampling(x[0], 1.0, 0.3)
        times = WaitingTimes.from_times(x)
        pairs = [
            (hb.PowerTrials(1.0, 1.0, 0.5), times),
            (species, hb.Sequences.from_records(x)),
            (species, hb.Abundances.from_counts(EVENTS[0], missed=2)),
            (hb.DisasterWalk(1.0, 1.0, 0.5), hb.Walks.from_paths([0, 1, 0])),
        ]
        laws = [CASES[name] for name in ("count", "power_count", "overcrossing_time", "poisson")]
        laws = [case.build(x[0], *case.parameters[1:]) for case in laws]
        return [
            [(hb.fit(type(m), data).stderr, hb.fisher_information(m, data)) for m, data in pairs],
            [(law.pmf(3), law.pgf(0.5), law.ppf(0.5), law.sample(KEY)) for law in laws],
            fit_of(x).bootstrap(KEY, 9).confint(),
            hypothesis.records_test(hb.Sequences.from_records(x)),
            species.sample_abundances(KEY, 5).size,
            species.limit().cdf(1.0),
        ]

    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(everything, EVENTS[0])
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes)} == {np.dtype(float)}
