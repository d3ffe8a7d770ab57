import jax
import mpmath as mp
import numpy as np
import pytest
import reference as ref
from reference import chi_square_pvalue, close

from hbjax import DisasterWalk, Regime

W1 = 7 / 3
W2 = 5 / 4


def test_regimes():
    walks = DisasterWalk([1, 1, 1, 2, 0.5], [0, 1, 1, 1, 1], [2, 1.5, 1, 1, 0.9])
    expected = [
        "absorbing",
        "transient",
        "null recurrent",
        "positive recurrent",
        "positive recurrent",
    ]
    assert [str(Regime(code)) for code in walks.regime.tolist()] == expected
    assert DisasterWalk(1, 1, 1).regime is Regime.NULL_RECURRENT
    with pytest.raises(ValueError, match=r"walk\[1\] is transient, so it has no stationary law"):
        walks.stationary()


@pytest.mark.slow
def test_critical_stationary_law():
    law = DisasterWalk(W1, W2, 1.0).stationary()
    w = mp.mpf(W1) + W2
    n = np.resize([0, 5, 1e12], 32)
    close(law.logpmf(n), [mp.log((W1 - 1) / (w - 1)) + ref.logsf(W1, W2, x) for x in n], 1e-13)
    tails = [ref.log_rising(W2, x + 1) - ref.log_rising(w, x) - mp.log(w - 1) for x in n]
    close(law.logsf(n), tails, 1e-13)
    assert DisasterWalk(0.5, 0.0, 2.0).stationary().logpmf(n)[0] == 0


def test_matrix_and_spectral_radius():
    walk = DisasterWalk(W1, W2, 0.7)
    matrix = ref.walk_matrix(W1, W2, 0.7, 6)
    close(walk.transition_matrix(6), matrix)
    radii = DisasterWalk([W1, W1, 0.01], [W2, 0, 9], 0.7).spectral_radius(6)
    others = np.abs(np.linalg.eigvals([matrix, ref.walk_matrix(0.01, 9, 0.7, 6)])).max(axis=1)
    close(radii, [others[0], 1, others[1]], 1e-12)


@pytest.mark.slow
def test_excursions_and_extinction():
    walk = DisasterWalk(W1, W2, 0.7)
    k = np.arange(20)
    lengths = ref.first_success_pmf(ref.hazards(W1, W2, 20, 0.7))
    close(walk.excursion_length().pmf(k), lengths[:-1])
    close(walk.excursion_height().pmf(k), lengths[1:])
    close(walk.extinction_time(3).pmf(k), ref.first_success_pmf(ref.hazards(W1, W2, 22, 0.7)[3:]))
    close(DisasterWalk(W1, 0.0, 1.0).extinction_time(3).pgf(0.5), 0.291011, 1e-5)
    root = np.pi * np.sqrt(W1)  # the product of m**2 / (w1 + m**2) over m >= 1 is root / sinh(root)
    close(
        DisasterWalk(W1, 0.0, np.array([1.0, 2.0])).extinction_probability(1),
        [1, 1 - root / np.sinh(root)],
    )


@pytest.mark.slow
def test_rare_crossings_at_any_time():
    level = 12
    times = [13, 40, 10**6, 10**13, 10**15, 10**17]
    walk = DisasterWalk(30.0, 1.0, 0.7)
    fall = [30 / (31 + mp.mpf(n) ** mp.mpf(0.7)) for n in range(level + 1)]
    matrix = mp.zeros(level + 1)
    for n, chance in enumerate(fall):
        matrix[n, 0] = chance
        if n < level:
            matrix[n, n + 1] = 1 - chance
    rows = [(matrix ** (t - 1))[0, :] for t in times]
    pmf = [row[level] * (1 - fall[-1]) for row in rows]
    law = walk.overcrossing_time(level)
    close(law.logpmf(np.array(times, float)), list(map(mp.log, pmf)), 1e-11)
    close(
        law.logsf(np.array(times, float)),
        [mp.log(sum(row) - p) for row, p in zip(rows, pmf, strict=True)],
        1e-11,
    )
    close(law.mean(), mp.lu_solve(mp.eye(level + 1) - matrix, mp.ones(level + 1, 1))[0], 1e-12)


def test_an_absorbed_walk_may_never_cross():
    walk = DisasterWalk(W1, 0.0, 1.0)
    direct = np.prod(1 - ref.hazards(W1, 0, 5)[2:])
    points = np.resize([2, 3, 30, np.inf], 32)
    close(walk.overcrossing_time(4, start=2).cdf(points)[:4], [0, direct, direct, direct])
    close(walk.overcrossing_excursion(4, start=2).cdf(points), direct)


def test_maximum_of_a_long_walk():
    expected = [ref.staying(W1, W2, 0.7, level, 0, 5000)[0][-1] for level in (8, 14)]
    law = DisasterWalk(W1, W2, 0.7).maximum(5000)
    close(law.logcdf([0, 8, 14]), [5000 * np.log(W1 / (W1 + W2)), *np.log(expected)])
    with pytest.raises(ValueError, match="overcrossing_time"):
        law.mean()
    with pytest.raises(ValueError, match="above the limit of 1,000"):
        DisasterWalk(W1, W2, 0.7).overcrossing_time(5000).pmf(6000)


def test_paths_and_their_records():
    paths = np.asarray(DisasterWalk(W1, W2, 0.7).sample(jax.random.key(0), 6, (20_000,), start=2))
    assert (paths[:, 0] == 2).all()
    assert ((paths[:, 1:] == 0) | (np.diff(paths) == 1)).all()
    law = np.linalg.matrix_power(ref.walk_matrix(W1, W2, 0.7, 8), 6)[2]
    assert chi_square_pvalue(paths[:, -1], law) > 1e-4
    records = DisasterWalk.record_times(paths)
    assert (np.isfinite(records).sum(axis=1) == paths.max(axis=1) - 2).all()
    assert chi_square_pvalue(records[:, 0], ref.staying(W1, W2, 0.7, 2, 2, 6)[1]) > 1e-4
