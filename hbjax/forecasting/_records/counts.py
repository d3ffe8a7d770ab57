"""The records that a network will set: how many are expected, and how many may be seen."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from hbjax._core.types import Arrays, Pair
from hbjax._numerics.elementary import product
from hbjax._numerics.margins import safe_divide, safe_sqrt
from hbjax._runtime import scan
from hbjax.forecasting._records.noise import Stream, fixed_normals
from hbjax.forecasting._records.scores import Scored

# The paths pick their years from a pool of so many for each of them. Both are powers of two, so an
# odd stride repeats no year.
_POOLED_YEARS = 4
# How alike the series are is judged from so many of the last years.
RECENT_YEARS = 128
_SERIES_AT_ONCE = 64
# Of the paths outside the limits, at most this share is below. So no few paths set the upper one.
_MOST_BELOW = 0.8
# The integral has so many points, and reaches so many standard deviations past the levels.
_GRID = 512
_REACH = 8.0
# A record lies anywhere in its step of the rounding. These are Gauss's two points for that.
_IN_A_STEP = 0.5 - 12**-0.5, 0.5 + 12**-0.5


def paths_for(series: int) -> int:
    """The number of simulations. One series sets few records, and fewer paths settle those."""
    return 1024 if series == 1 else 4096


def expected_with_no_trend(seen: Array, coming: Array) -> Array:
    """The records of each year: a series' m-th value is one with the chance 1 / m."""
    values = seen.sum(axis=1, keepdims=True)
    chances = safe_divide(coming[None] * (values > 0), values + jnp.cumsum(coming)[None])
    return chances.sum(axis=0)


def expected(network: Scored, goes_on: Array, coming: Array) -> Array:
    """The records of each year, if the levels are as fitted.

    A value x of the year t is a record if all earlier ones lie below it, by the gap r up to the
    next step of the rounding. So its chance is the integral over x of

        phi(x - level(t)) prod Phi(x - r - level(s)), for the earlier years s.

    With equal levels and no rounding, that is 1 / m.
    """
    rounding = network.rounding * goes_on
    with_gaps = lambda share: _expected_with_gaps(network, goes_on, coming, share * rounding)
    return jax.vmap(with_gaps)(jnp.asarray(_IN_A_STEP, coming.dtype)).mean(axis=0)


def _expected_with_gaps(network: Scored, goes_on: Array, coming: Array, gaps: Array) -> Array:
    """The integral of `expected`, on a grid of x, for one gap r of each series."""
    levels = network.levels
    lowest_top = jnp.max(jnp.where(network.seen > 0, levels[None], -np.inf), axis=1)
    lowest = jnp.min(lowest_top, where=lowest_top > -np.inf, initial=levels.max())
    grid = jnp.linspace(lowest - _REACH, levels.max() + _REACH, _GRID)
    departure = grid[None] - levels[:, None]

    def shifted(log_below: Array, gap: Array) -> Array:
        return jnp.interp(grid - gap, grid, log_below)

    # The product over the past years, summed over the series.
    of_each = jax.vmap(shifted)(product(network.seen, log_ndtr(departure)), gaps)
    past_below = jnp.sum(jnp.exp(of_each) * goes_on[:, None], axis=0)
    # The product over the coming years before t is the same for all series, with their mean gap.
    usual_gap = safe_divide(gaps.sum(), goes_on.sum())
    log_below = log_ndtr(departure - usual_gap) * coming[:, None]
    log_earlier_below = jnp.cumsum(jnp.pad(log_below[:-1], ((1, 0), (0, 0))), axis=0)
    density = jnp.exp(log_earlier_below - departure**2 / 2) / math.sqrt(2 * math.pi)
    return coming * product(density, past_below) * (grid[1] - grid[0])


def _unit_rows(rows: Array) -> Array:
    """Each row scaled to the length 1."""
    return safe_divide(rows, safe_sqrt(jnp.sum(rows**2, axis=1, keepdims=True)))


def simulated(network: Scored, goes_on: Array, levels: Array, coming: Array) -> Array:
    """The records of each year in each path, whose `levels` are in a column.

    A simulated year is a random mixture of the real years' departures. So the series are as alike
    as they have been, whether they are stations, days or both. The past is simulated too, since
    ranks do not say how high the standing records are.
    """
    dtype = levels.dtype
    series, years = network.seen.shape
    paths = levels.shape[1]
    pooled = _POOLED_YEARS * paths
    start = jnp.maximum(years - coming.sum().astype(np.int32) - RECENT_YEARS, 0)
    recent = lambda rows: lax.dynamic_slice_in_dim(rows, start, RECENT_YEARS, axis=1)
    used = recent(network.seen).any(axis=0)[None]
    # The mixtures all have one length. Otherwise chance would make some years wild in all series.
    mixtures = _unit_rows(fixed_normals(Stream.MIXTURE, pooled, RECENT_YEARS, dtype) * used)
    mixtures *= jnp.sqrt(used.sum().astype(dtype))
    # A series that ended long ago is left with this trace of noise, and so goes its own way.
    trace = 1e-4 * fixed_normals(Stream.TRACE, series, RECENT_YEARS, dtype) * used
    loadings = _unit_rows(recent(network.departures) + trace)

    # A path's year t is the row `first + stride t` of the pool. So two paths seldom share a year,
    # and only the pool has to be multiplied out.
    path = jnp.arange(paths)
    first = path * _POOLED_YEARS
    stride = 2 * path + 1

    def of_block(total: Array, block: Arrays) -> tuple[Array, None]:
        """Add the records of some series."""
        loadings, seen, rounding, goes_on = block
        pool = product(mixtures, loadings.T)
        in_step = (path[:, None] + jnp.arange(len(seen))[None]) % len(_IN_A_STEP)
        gaps = jnp.asarray(_IN_A_STEP, dtype)[in_step] * rounding[None]

        def next_year(best: Array, year: tuple) -> Pair:
            number, level, was_seen, is_coming = year
            present = jnp.where(is_coming > 0, goes_on, was_seen > 0)[None]
            values = pool[(first + stride * number) % pooled] + level[:, None]
            records = present & (values > best + gaps)
            best = jnp.where(present, jnp.maximum(best, values), best)
            return best, is_coming * records.sum(axis=1, dtype=dtype)

        lowest = jnp.full((paths, len(seen)), -np.inf, dtype)
        _, counts = scan(next_year, lowest, (jnp.arange(years), levels, seen.T, coming))
        return total + counts, None

    size = min(series, _SERIES_AT_ONCE)

    def in_blocks(rows: Array) -> Array:
        padding = [(0, -series % size)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding).reshape(-1, size, *rows.shape[1:])

    blocks = jax.tree.map(in_blocks, (loadings, network.seen, network.rounding, goes_on))
    return scan(of_block, jnp.zeros_like(levels), blocks)[0]


def closest_limits(counts: Array, level: Array) -> Pair:
    """The two counts nearest in log(1 + count) that enclose the share `level` of the paths."""
    paths = len(counts)
    ordered = jnp.sort(counts)
    enclosed = jnp.minimum(jnp.ceil(level * paths), paths - 1).astype(np.int32)
    ends = jnp.arange(paths) + enclosed  # of the interval that starts at each path
    ratios = (1 + ordered[jnp.minimum(ends, paths - 1)]) / (1 + ordered)
    allowed = (ends < paths) & (jnp.arange(paths) <= _MOST_BELOW * (1 - level) * paths)
    best = jnp.argmin(jnp.where(allowed, ratios, np.inf))
    return ordered[best], ordered[ends[best]]
