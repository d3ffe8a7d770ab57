import jax
import mpmath as mp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import close

from hbjax import special
from hbjax._numerics import elementary
from hbjax._numerics.grid import Grid
from hbjax._numerics.quadrature import summation_rule

rng = np.random.default_rng(0)
X = 10 ** rng.uniform(-6, 12, 120)
N = np.floor(10 ** rng.uniform(0, 15, 120) ** rng.choice([0.3, 1], 120))


def polygamma_difference(order, x, n):
    return mp.psi(order, mp.mpf(x) + mp.mpf(n)) - mp.psi(order, x)


def test_log_rising_and_three_derivatives():
    close(special.log_rising(X, N), list(map(ref.log_rising, X, N)), 1e-13, 1e-14)
    function = special.log_rising
    for order in range(3):
        function = jax.grad(function)
        expected = [polygamma_difference(order, x, n) for x, n in zip(X, N, strict=True)]
        close(jax.jit(jax.vmap(function))(X, N), expected, 1e-12)


def test_derivative_in_the_number_of_factors():
    slopes = jax.vmap(jax.grad(special.log_rising, 1))(X, N)
    close(slopes, [mp.psi(0, mp.mpf(x) + n) for x, n in zip(X, N, strict=True)], 1e-13)


def test_polygamma_differences():
    close(special.digamma_difference(1.0, 4), 25 / 12, 1e-15)
    close(special.trigamma_difference(1.0, 3), 49 / 36, 1e-15)


def test_empty_and_vanishing_products():
    close(special.log_rising([0, 0, 2.5, -1], [0, 3, 0, 2]), [0, -np.inf, 0, np.nan], 0)
    close(special.log_rising_ratio([0, 0, 2, 2], [1, 1, 0, 1], [0, 3, 5, 0]), [0, -np.inf, 0, 0], 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_logarithms_are_right_to_rounding(dtype):
    info = np.finfo(dtype)
    u = np.exp(rng.uniform(-1, 1, 4000) * rng.choice([1, np.log(info.max) - 3], 4000)).astype(dtype)
    close(elementary.log(u, quick=True), np.log(u.astype(float)), 2 * info.eps)
    t = np.concatenate([u, -u[u < 1]])
    close(elementary.log1p(t, quick=True), np.log1p(t.astype(float)), 2 * info.eps)
    edges = np.array([0, np.inf, -1, np.nan], dtype)
    close(elementary.log(edges, quick=True), [-np.inf, np.inf, np.nan, np.nan], 0)


@given(st.floats(-4, 12), st.floats(0, 15))
def test_summation_rule_and_grid_reproduce_a_sum(log_x, log_n):
    x = 10**log_x
    n = np.floor(10**log_n)
    expected = polygamma_difference(0, x, n)
    nodes, weights = jax.jit(summation_rule)(n)
    close(np.sum(weights / (x + nodes)), expected, 1e-13)
    for fine in (False, True):
        grid = Grid.covering(1e15 + 1, np.float64, fine)
        weights = jax.jit(Grid.runs, static_argnums=0)(grid, np.array([n]), np.ones(1))
        close(np.sum(weights / (x + grid.nodes(np.float64))), expected, 1e-12)


@pytest.mark.parametrize("fine", [False, True])
def test_a_grid_sums_over_many_points_and_runs(fine):
    m, weights = np.random.default_rng(1).integers([[0], [1]], [[1025], [9]], (2, 600)) * 1.0
    grid = Grid.covering(1024, np.float64, fine)
    term = lambda m: 1 / (0.3 + m)
    at_nodes = term(grid.nodes(np.float64))
    points, runs = jax.jit(lambda *rows: (grid.points(*rows), grid.runs(*rows)))(m, weights)
    close(points @ at_nodes, weights @ term(m), 1e-13)
    close(runs @ at_nodes, weights @ [term(np.arange(end)).sum() for end in m], 1e-13)


@pytest.mark.parametrize("log", [elementary.log, lambda x: elementary.log(x, quick=True)])
def test_second_derivatives_survive_a_scan(log):
    def twice(x):
        return jax.lax.scan(lambda y, _: (log(y), None), x, length=2)[0]

    close(jax.hessian(twice)(30.0), -(1 + np.log(30)) / (30 * np.log(30)) ** 2, 1e-13)
