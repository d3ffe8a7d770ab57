"""Tests whose null law has no unknown parameter: records, and neutrality."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, require, static_size
from hbjax._core.types import Arrays
from hbjax._numerics.random import branch, seeds_for
from hbjax._parametric import as_type
from hbjax._runtime import for_each_dataset, fori_loop, run, scan
from hbjax.data import Abundances, SequenceForm, Sequences, batch_of, form_of, outline_of
from hbjax.hypothesis._base import Alternative, one_of, sided, simulated_pvalue
from hbjax.inference import Outcome
from hbjax.laws import rule_of, run_until
from hbjax.models import HarmonicTrials
from hbjax.moments import w1_from_count

# One series of 1e15 values has more records than this with a probability below 1e-60.
_MOST_RECORDS = 192
_TRIES_AT_ONCE = 4096
_MAX_SPECIES = 10_000


def records_test(data: Sequences, *, alternative: Alternative = "two-sided") -> Outcome:
    """Test the number of records against that of an iid continuous series. The test is exact.

    Pooled series, which must be independent, are tested by their total. For series with `ties`,
    and for neighbouring days or stations, use `records_permutation_test`.

    Args:
        data: Records, as from `Sequences.from_records`.
        alternative: "greater" is for too many records, as under a trend.

    Returns:
        An `Outcome`, whose statistic is the number of records.

    Example:
        >>> import hbjax as hb
        >>> outcome = records_test(hb.datasets.record_warm_years(), alternative="greater")
        >>> bool(outcome.pvalue < 0.05)
        True
    """
    if not isinstance(data, Sequences) or outline_of(data).has_gaps:
        raise TypeError("data must be Sequences with no trial left out, as from_records gives")
    length, times, _ = form_of(data).hits()
    opening = times[..., 0]
    opened = (opening == 1) | ~(length > 0)
    require(opened, "the first record", opening, "1: a series starts with one")
    most = int(min(_MOST_RECORDS, outline_of(data).most_trials))
    rows = lambda part: 1024 * part.replicates * (most if part.replicates > 1 else 1)
    total, *tails = for_each_dataset(_tails_of_records, (most,), rows, batch_of(data))
    return Outcome(total, sided(alternative, *tails))


def _tails_of_records(most: int, data: SequenceForm) -> Arrays:
    """The number of records, and the chances of at least and of at most so many."""
    lengths = jnp.nan_to_num(data.hits().length)
    law = as_type(HarmonicTrials(1.0, 0.0), data.dtype).count(lengths)
    total = jnp.asarray(data.successes, data.dtype) + 0 * data.size
    if data.replicates == 1:
        return total, law.sf(total - 1)[0], law.cdf(total)[0]
    masses = law.pmf(jnp.arange(most + 1)[:, None]).T
    width = most * len(masses) + 1
    one_more = lambda pmf, mass: (jnp.convolve(pmf, mass, precision="highest")[:width], None)
    pmf = scan(one_more, jnp.zeros(width, masses.dtype).at[0].set(1), masses)[0]
    gap = jnp.arange(width, dtype=pmf.dtype) - total
    return total, jnp.sum(pmf, where=gap >= 0) + 0 * total, jnp.sum(pmf, where=gap <= 0) + 0 * total


def _homozygosities(key: Array, theta: Array, n: Array, k: Array) -> Array:
    """Homozygosities of Ewens samples, NaN unless they have k species.

    By Feller's coupling, the abundances are the spacings of the successes of (theta, 0) trials.
    """
    zero = jnp.zeros(_TRIES_AT_ONCE, n.dtype)
    model = HarmonicTrials._make(w1=theta, w2=0 * theta)
    seeds = seeds_for(key, zero.shape)

    def next_spacing(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        time, count, squares = state
        later, more = run_until(rule_of(model), branch(seeds, j), n, count + 1, after=(time, count))
        later = jnp.where(more > count, later, n + 1)
        return later, more, squares + ((later - time) / n) ** 2

    _, count, squares = fori_loop(0, k.astype(np.int32), next_spacing, (zero + 1, zero + 1, zero))
    return jnp.where(count == k, squares, np.nan)


def ewens_watterson_test(
    data: Abundances, *, key: Array, alternative: Alternative = "two-sided", replicates: int = 2000
) -> Outcome:
    """Test neutrality by the homozygosity, the sum of the squared shares of the species.

    Given the numbers of draws and of species, its law under Ewens' model is free of w1, and is
    simulated. The data must be concrete and not pooled, with at most 10,000 species each.

    Args:
        data: The abundances. Missed draws are left out.
        key: A random key.
        alternative: "less" is for abundances too even, "greater" for too uneven.
        replicates: The number of simulated samples.

    Returns:
        An `Outcome`, whose statistic is the homozygosity.

    Example:
        >>> import jax, hbjax as hb
        >>> even = hb.Abundances.from_counts([20, 20, 20, 20, 20])
        >>> found = hb.hypothesis.ewens_watterson_test(even, key=jax.random.key(0))
        >>> round(float(found.statistic), 6), bool(found.pvalue < 0.01)
        (0.2, True)
    """
    one_of("alternative", alternative, "two-sided", "greater", "less")
    if not isinstance(data, Abundances) or outline_of(data).replicates != 1 or is_traced(data):
        raise TypeError("data must be concrete Abundances that were not pooled")
    replicates = static_size("replicates", replicates, 1)
    _, missed, abundance, species = form_of(data).spectrum()
    n = np.asarray(data.size - missed[..., 0])
    k = np.asarray(data.n_species)
    static_size("the number of species", k.max(initial=0), 0, _MAX_SPECIES, "each takes a step")
    squares = np.sum(species * abundance**2, axis=(-2, -1))
    observed = np.divide(squares, n**2, out=np.full_like(n, np.nan), where=n > 0)
    # Where no other abundances have these n and k, every replicate ties.
    simulated = np.repeat(observed[None], replicates, axis=0)
    thetas = np.asarray(w1_from_count(k, np.nan_to_num(n), 0.0).model.w1, n.dtype)
    for index in map(tuple, np.argwhere(np.isfinite(thetas))):
        kept = np.empty(0)
        while len(kept) < replicates:
            key, draw = jax.random.split(key)
            values = np.asarray(run(_homozygosities, (), draw, thetas[index], n[index], k[index]))
            kept = np.append(kept, values[~np.isnan(values)])
        simulated[(slice(None), *index)] = kept[:replicates]
    tails = (simulated_pvalue(s * observed, s * simulated) for s in (1, -1))
    return Outcome(jax.device_put(observed), sided(alternative, *tails))
