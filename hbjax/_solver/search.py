"""The search for the global maximum of a block of likelihood surfaces."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Operand, Pair
from hbjax._runtime.loops import while_loop
from hbjax._solver.climb import Method, climb, select
from hbjax._solver.rounding import refined, resolution, value_noise
from hbjax._solver.status import Status
from hbjax._solver.surface import Limit, Optimum, Point, Surface


class Extent(NamedTuple):
    """The least and the greatest value of each parameter among some maxima."""

    lowest: Point
    highest: Point

    def including(self, counts: Array, points: Sequence[Sequence[Operand]]) -> "Extent":
        lowest, highest = self
        for point in points:
            lowest = tuple(map(jnp.minimum, lowest, point))
            highest = tuple(map(jnp.maximum, highest, point))
        return select(counts, Extent(lowest, highest), self)


def _lead(surface: Surface, new: Optimum, old: Optimum) -> Pair:
    """By how much `new` is higher than `old`, and the margin within which they tie."""
    noise = value_noise(new.loglik - surface.cancelled)
    by_rows = lambda: surface.gain(new.parameters, old.parameters)
    lead = refined(new.loglik - old.loglik, noise, by_rows)
    return lead, resolution(noise)


class _Search(NamedTuple):
    best: Optimum
    stuck: Array  # the highest value at which a climb stopped short
    extent: Extent


# Which optima belong in the `Extent`.
Selection = Callable[[Optimum], Array]


def _nothing(surface: Surface) -> Optimum:
    zero, size = jnp.zeros_like(surface.scale), len(surface.names)
    status = jnp.full(zero.shape, Status.BAD_DATA, np.int32)
    return Optimum(status, zero - np.inf, (zero,) * size, (zero,) * (size * (size + 1) // 2))


def _climb_from_starts(
    surface: Surface, method: Method, counts: Selection | None, wanted: Array
) -> _Search:
    waiting, starts = surface.starts()
    order = jnp.arange(len(waiting), dtype=np.int32)[:, None]

    def try_next(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        waiting, (best, stuck, extent) = state
        chosen = order == jnp.max(jnp.where(waiting, order, 0), axis=0, keepdims=True)
        start = tuple(jnp.sum(jnp.where(chosen, column, 0), axis=0) for column in starts)
        active = waiting.any(axis=0)
        found = climb(surface, start, active, method)
        failed = found.status == Status.NOT_CONVERGED
        lead, margin = _lead(surface, found, best)
        # Within rounding, prefer the more ordinary status.
        better = active & ~failed & (lead > jnp.where(found.status < best.status, -margin, margin))
        stuck = jnp.where(active & failed, jnp.fmax(stuck, found.loglik), stuck)
        if counts is not None:
            extent = extent.including(active & counts(found), [found.parameters])
        return waiting & ~chosen, _Search(select(better, found, best), stuck, extent)

    nothing, noted = _nothing(surface), len(surface.names) if counts else 0
    empty = Extent((-nothing.loglik,) * noted, (nothing.loglik,) * noted)
    start = waiting & wanted[None], _Search(nothing, nothing.loglik, empty)
    return while_loop(lambda state: state[0].any(), try_next, start)[1]


def _against_limit(surface: Surface, best: Optimum, limit: Limit) -> tuple[Optimum, Array]:
    """A limit as an optimum, and where it is at least as high as `best`."""
    parameters = tuple(jnp.zeros_like(surface.scale) + value for value in limit.parameters)
    covariance = _nothing(surface).covariance
    found = Optimum(jnp.asarray(limit.status), limit.loglik, parameters, covariance)
    if limit.decisive is True:
        return found, jnp.asarray(limit.applies)
    lead, margin = _lead(surface, found, best)
    return found, limit.applies & (limit.decisive | (lead >= -margin))


def survey(surface: Surface, method: Method, counts: Selection | None) -> tuple[Optimum, Extent]:
    """The global maximum, and the extent of the local maxima and limits that `counts` picks."""
    limits = surface.limits()
    decisive = [limit.applies & limit.decisive for limit in limits]
    decided = functools.reduce(jnp.logical_or, decisive, surface.bad | surface.empty)
    best, stuck, extent = _climb_from_starts(surface, method, counts, ~decided)
    # A climb that stopped short spoils the answer unless a finished one is clearly as high.
    unfinished = stuck > best.loglik + value_noise(stuck) + surface.slack
    for limit in limits:
        found, wins = _against_limit(surface, best, limit)
        best = select(wins, found, best)
        if method.optimizer is None:
            unfinished &= ~(wins & (limit.loglik >= stuck - value_noise(stuck)))
        if counts is not None:
            extent = extent.including(
                limit.applies & counts(found), limit.approach or [found.parameters]
            )
    faults = [surface.bad, surface.empty, unfinished, ~(best.loglik > -np.inf)]
    codes = [Status.BAD_DATA, Status.NO_DATA, Status.NOT_CONVERGED, Status.BAD_DATA]
    status = jnp.select(faults, list(map(np.int32, codes)), best.status)
    # What it reached is still a lower bound.
    return best._replace(status=status, loglik=jnp.where(unfinished, stuck, best.loglik)), extent


def maximise(surface: Surface, method: Method) -> Optimum:
    """Climb from every start that the surface proposes, and compare with its limits."""
    return survey(surface, method, None)[0]
