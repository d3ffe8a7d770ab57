"""A job gives the same in tiles as in one program, on a CPU and on what is taken for a GPU."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from reference import close

import hbjax as hb
from hbjax import HarmonicTrials, WaitingTimes
from hbjax._runtime import programs
from hbjax._runtime.points import Cost, for_each
from hbjax._runtime.tiles import tile_length

KEY = jax.random.key(0)
SMALL = Cost()
LARGE = Cost(point=2**17, most_points=8)


def digits(member, point, length):
    first, row = member
    return (100 * first + 10 * row.sum() + point) * jnp.arange(1, length + 1)


def numbered(shape):
    return np.arange(np.prod(shape), dtype=float).reshape(shape)


@pytest.mark.parametrize("cost", [SMALL, LARGE])
@given(mutually_broadcastable_shapes(num_shapes=3, max_dims=3, max_side=5), st.integers(1, 9))
def test_tiles_broadcast_as_numpy_does(cost, shapes, length):
    first, second, third = shapes.input_shapes
    members = numbered(first), numbered((*second, 2))
    points = numbered(third)
    found = for_each(digits, (), members, points, cores=(0, 1), cost=cost, lengths=(length,))
    expected = 100 * members[0] + 10 * members[1].sum(axis=-1) + points
    np.testing.assert_array_equal(found, np.multiply.outer(expected, 1 + np.arange(length)))


def test_a_column_of_points_against_a_long_batch_is_refused_at_once():
    law = HarmonicTrials(np.ones(10**6), 2).first_success()
    with pytest.raises(ValueError, match=r"broadcast to the shape \(1000000, 1000000\)"):
        law.sf(np.ones((10**6, 1)))


def test_the_examples_of_a_tiling():
    assert [Cost().tiling(*sizes).tile for sizes in [(9, 3), (24, 10_000)]] == [(32, 1), (16, 4096)]


def test_each_float_type_has_a_program_of_its_own():
    of = lambda dtype: programs.program(jnp.negative, (), (np.ones(2, dtype),), small=True)
    assert of(np.float32) is of(np.float32) is not of(np.float64)


def test_a_bare_vmap_shares_the_program_of_a_plain_call(compiled):
    law = lambda w1: hb.FirstSuccess(w1, 2.0)
    law(1.0).sf(3)
    compiled.clear()
    w1 = np.array([0.5, 1.0, 3.0])
    k = numbered((4, 2))
    found = jax.vmap(lambda w1: law(w1).sf(k))(w1)
    assert "jit(_call)" not in compiled
    close(found, law(w1[:, None, None]).sf(k), 0)


def test_derivatives_pass_a_bare_vmap_in_either_order():
    sf = lambda w1: hb.FirstSuccess(w1, 1.0).sf(1)  # 1 / (1 + w1)
    w1 = np.array([0.5, 3.0])
    close(jax.vmap(jax.grad(sf))(w1), -((1 + w1) ** -2))
    close(jax.grad(lambda w1: jax.vmap(sf)(w1).sum())(w1), -((1 + w1) ** -2))


def test_old_programs_are_let_go(compilations):
    add = lambda size: programs.program(jnp.add, (size,), (1.0,), small=True)
    first = weakref.ref(add(0))
    assert first()(1.0) == 1
    executables = len(jax.devices()[0].client.live_executables())
    assert [add(size)(1.0) for size in range(1, 2 * programs.MOST_PROGRAMS)][-1] > 0
    gc.collect()
    assert first() is None
    assert len(jax.devices()[0].client.live_executables()) <= executables + programs.MOST_PROGRAMS


@pytest.mark.skipif(not programs.memory_maps(), reason="only Linux limits a process's maps")
def test_programs_are_let_go_before_the_memory_maps_run_out(monkeypatch):
    add = lambda term: programs.program(jnp.add, (term,), (1.0,), small=True)
    first = weakref.ref(add(-1))
    assert add(-2)(1.0) == -1
    assert first() is not None
    monkeypatch.setattr(programs, "MOST_MAPS", 0)
    assert add(-3)(1.0) == -2
    gc.collect()
    assert first() is None


@given(st.integers(1, 10**6), st.integers(1, 10**5))
def test_tiles_are_few_in_kind_and_at_least_half_full(size, most):
    length = tile_length(size, most)
    assert length in [4**power for power in range(9)] or most <= length < 2 * most
    assert -(-size // length) * length < 2 * size


MODEL = HarmonicTrials([0.7, 2.0, 5.0], 3.8)
SPECIES = hb.SpeciesSampling([0.7, 2.0, 5.0], 1.0, 0.3)
SAMPLERS = {
    "first success": lambda key, shape: MODEL.first_success().sample(key, shape),
    "count": lambda key, shape: MODEL.count(50).sample(key, shape),
    "paths": lambda key, shape: SPECIES.sample(key, 13, shape),
    "success times": lambda key, shape: MODEL.sample_success_times(key, 3, shape),
    "labels": lambda key, shape: SPECIES.sample_labels(key, 13, shape),
    "weights": lambda key, shape: SPECIES.sample_weights(key, 5, shape),
    "walks": lambda key, shape: hb.DisasterWalk(1.0, 2.0, 1.0).sample(key, 13, shape, [0, 2, 5]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_draw_depends_on_its_key_and_its_place_alone(name):
    draw = SAMPLERS[name]
    many = draw(KEY, (3000,))
    close(draw(KEY, (100,)), np.asarray(many)[:100], 1e-12)
    close(jax.jit(draw, static_argnums=1)(KEY, (3000,)), many, 1e-12)


@pytest.mark.parametrize("fn", [jnp.cumsum, jnp.sort], ids=["fusable", "not fusable"])
def test_a_program_that_cannot_be_fused_still_runs(fn):
    x = np.array([3.0, 1.0, 2.0])
    fused = programs.program(fn, (), (x,), small=False, fused=True)
    close(fused(x), getattr(np, fn.__name__)(x), 0)


def test_a_large_batch_of_life_tables_is_fused_and_fitted_as_each_alone(monkeypatch):
    events = np.random.default_rng(0).poisson([40, 15, 9, 5, 4], (700, 5))
    events[:3] = [[0, 0, 0, 0, 0], [9, 0, 0, 0, 0], [1, 2, 4, 8, 16]]
    data = WaitingTimes.from_counts(events, 30)
    made = []
    keep = programs._kept
    monkeypatch.setattr(programs, "_kept", lambda *key: made.append(keep(*key)) or made[-1])
    many = hb.fit(HarmonicTrials, data)
    assert [program._jitted is not program._plain for program in made] == [True]
    for i in [0, 1, 2, 3, 64, 699]:
        alone = hb.fit(HarmonicTrials, data[i])
        assert alone.status == many[i].status
        close(alone.loglik, many[i].loglik, 1e-12)
        close(list(alone.params.values()), list(many[i].params.values()), 1e-9)


def test_every_kind_of_key_is_taken():
    law = hb.FirstSuccess(0.5, 9.0)
    keys = [jax.random.key(seed, impl=impl) for seed in (0, 1) for impl in ("threefry2x32", "rbg")]
    draws = {tuple(law.sample(key, (9,)).tolist()) for key in keys}
    assert len(draws) >= 2
    assert tuple(law.sample(jax.random.PRNGKey(0), (9,)).tolist()) in draws
    with pytest.raises(ValueError, match="one key"):
        law.sample(jax.random.split(KEY, 3))


@pytest.mark.slow
def test_the_branches_for_a_gpu_give_the_same(monkeypatch):
    events = np.random.default_rng(0).poisson([40, 15, 9, 5, 4], (700, 5))
    times = np.random.default_rng(0).geometric(np.linspace(0.05, 0.6, 20_000))

    def figures():
        data = WaitingTimes.from_counts(events, 30)
        fit = hb.fit(HarmonicTrials, data)
        return (
            (fit.loglik, fit.stderr, fit[:2].confint(), hb.forecast(data, [3, 12]).upper),
            (fit.model.first_success().sf(numbered((9, 1))), fit.model.sample(KEY, 9, (2,))),
            jax.jit(lambda data: hb.fit(HarmonicTrials, data).loglik)(data),
            hb.regress(times, np.ones((len(times), 1))).loglik,
        )

    on_a_cpu = figures()
    made = []
    keep = programs._kept
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(programs, "_kept", lambda *key: made.append(key) or keep(*key))
    monkeypatch.setattr("threading.Thread", None)
    jax.tree.map(lambda a, b: close(a, b, 1e-7), figures(), on_a_cpu)
    assert {options for _, _, options, _ in made} == {()}
    assert any((1024, 1) in shapes for *_, shapes in made)  # all the tables in one block


def test_what_is_not_differentiated_has_no_part_in_a_derivative():
    """The pgf's slope in z is infinite here, and 0 times that would be NaN."""
    pgf = lambda w1: hb.Sibuya(w1).pgf(np.array([0.5, 1.0])).sum()
    slopes = jax.grad(lambda w1: jax.vmap(pgf)(w1).sum())(np.array([0.3, 0.6]))
    close(slopes, np.log(2) * 0.5 ** np.array([0.3, 0.6]))
