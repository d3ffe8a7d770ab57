"""The search for the global maximum of a block of likelihood surfaces."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Curve, Pair
from hbjax._runtime import scan, select, while_loop
from hbjax._solver.climb import End, Method, climb, climb_in_lanes, optimum_at
from hbjax._solver.factors import Matrix, are_many
from hbjax._solver.rounding import refined, resolution, value_noise
from hbjax._solver.status import Status
from hbjax._solver.surface import Limit, Optimum, Point, Span, Surface

# From a function that picks one start of each data set, and those that have one, to its end.
_EndOf: TypeAlias = Callable[[Curve, Array], End]


class Peaks(NamedTuple):
    """Every local maximum and limit that a search met, on the axes (parameter, peak, batch)."""

    loglik: Array  # -inf in the places that a data set does not use
    parameters: Array
    # The least and the greatest values on the way to a limit.
    lowest: Array
    highest: Array


class Survey(NamedTuple):
    best: Optimum
    peaks: Peaks
    spans: dict[str, Span]  # of the free parameters


def _lead(surface: Surface, new: Optimum, old: Optimum) -> Pair:
    """By how much `new` is higher than `old`, and the margin within which they tie."""
    noise = value_noise(new.loglik - surface.cancelled)
    by_rows = lambda: surface.gain(new.parameters, old.parameters)
    lead = refined(new.loglik - old.loglik, noise, by_rows)
    return lead, resolution(noise)


def _beats(surface: Surface, new: Optimum, old: Optimum) -> Array:
    """Within rounding, the more ordinary status wins."""
    lead, margin = _lead(surface, new, old)
    return lead > jnp.where(new.status < old.status, -margin, margin)


class _Search(NamedTuple):
    best: Optimum
    stuck: Array  # the highest value at which a climb stopped short
    peaks: Array  # (log-likelihood and parameters, climb, batch)
    made: Array  # the climbs so far


def _nothing(surface: Surface) -> Optimum:
    zero, size = jnp.zeros_like(surface.scale), len(surface.names)
    status = jnp.full(zero.shape, Status.BAD_DATA, np.int32)
    covariance: Matrix = (zero,) * (size * (size + 1) // 2)
    if are_many(size):
        covariance = jnp.broadcast_to(zero, (size, size, *zero.shape))
    return Optimum(status, zero - np.inf, (zero,) * size, covariance)


def _last(waiting: Array) -> tuple[Array, Array]:
    """Each data set's last start that is waiting: its row, and a mask."""
    rows = jnp.arange(len(waiting), dtype=np.int32)[:, None]
    row = jnp.max(jnp.where(waiting, rows, 0), axis=0, keepdims=True)
    return row, waiting & (rows == row)


def _compare_climbs(
    surface: Surface, starts: Point, end_of: _EndOf, waiting: Array, search: _Search
) -> _Search:
    """Take each waiting start in turn, and keep the highest of the ends that they lead to."""
    only_one = len(waiting) == 1

    def try_next(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        waiting, (best, stuck, peaks, made) = state
        (row, chosen), active = _last(waiting), waiting.any(axis=0)
        pick = lambda table: jnp.take_along_axis(table, row, 0, mode="clip")[0]
        start = tuple(map(pick, starts))
        found = optimum_at(surface.enter(start)[0], end_of(pick, active))
        failed = found.status == Status.NOT_CONVERGED
        higher = found.loglik > best.loglik if only_one else _beats(surface, found, best)
        better = active & ~failed & higher
        stuck = jnp.where(active & failed, jnp.fmax(stuck, found.loglik), stuck)
        peak = jnp.stack([jnp.where(active, found.loglik, -np.inf), *found.parameters])
        search = _Search(select(better, found, best), stuck, peaks.at[:, made].set(peak), made + 1)
        return waiting & ~chosen, search

    if only_one:
        return try_next((waiting, search))[1]
    return while_loop(lambda state: state[0].any(), try_next, (waiting, search))[1]


def _climb_from_starts(surface: Surface, method: Method, wanted: Array) -> _Search:
    waiting, starts = surface.starts()
    waiting, first = surface.promising(waiting, starts) if method.highest_only else (waiting, None)
    waiting, nothing = waiting & wanted[None], _nothing(surface)
    peaks = jnp.full((1 + len(surface.names), *waiting.shape), -np.inf, nothing.loglik.dtype)
    search = _Search(nothing, nothing.loglik, peaks, jnp.int32(0))
    in_lanes = method.highest_only or len(wanted) > (surface.lanes or len(wanted))
    if not (in_lanes and surface.bounds()[0]):
        climbed = lambda pick, active: climb(surface, tuple(map(pick, starts)), active, method)
        return _compare_climbs(surface, starts, climbed, waiting, search)

    def wave(search: _Search, now: Array) -> tuple[_Search, None]:
        ends = climb_in_lanes(surface, starts, now, method, search.best)
        looked_up = lambda pick, _: jax.tree.map(pick, ends)
        return _compare_climbs(surface, starts, looked_up, now, search), None

    if first is None:
        return wave(search, waiting)[0]
    # One climb goes ahead, so that the others can stop where they near its peak.
    ahead = _last(first & waiting)[1]
    return scan(wave, search, jnp.stack([ahead, waiting & ~ahead]))[0]


def _against_limit(surface: Surface, best: Optimum, limit: Limit) -> tuple[Optimum, Array]:
    """A limit as an optimum, and where it is at least as high as `best`."""
    parameters = tuple(jnp.zeros_like(surface.scale) + value for value in limit.parameters)
    covariance = _nothing(surface).covariance
    found = Optimum(jnp.asarray(limit.status), limit.loglik, parameters, covariance)
    if limit.decisive is True:
        return found, jnp.asarray(limit.applies)
    lead, margin = _lead(surface, found, best)
    return found, limit.applies & (limit.decisive | (lead >= -margin))


def _with_limits(surface: Surface, climbed: Array, limits: list[Limit]) -> Peaks:
    zero = jnp.zeros_like(surface.scale)

    def as_peak(limit: Limit) -> Peaks:
        stacked = lambda point: jnp.stack([zero + value for value in point])[:, None]
        point, way = stacked(limit.parameters), list(map(stacked, limit.approach))
        ends = (functools.reduce(pick, way or [point]) for pick in (jnp.minimum, jnp.maximum))
        return Peaks(jnp.where(limit.applies, limit.loglik, -np.inf)[None], point, *ends)

    peaks = Peaks(climbed[0], *[climbed[1:]] * 3), *map(as_peak, limits)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-2), *peaks)


def survey(surface: Surface, method: Method) -> Survey:
    """Climb from every start that the surface proposes, and compare with its limits."""
    limits = surface.limits()
    decisive = [limit.applies & limit.decisive for limit in limits]
    decided = functools.reduce(jnp.logical_or, decisive, surface.bad | surface.empty)
    best, stuck, climbed, _ = _climb_from_starts(surface, method, ~decided)
    # A climb that stopped short spoils the answer unless a finished one is clearly as high.
    unfinished = stuck > best.loglik + value_noise(stuck) + surface.slack
    for limit in limits:
        found, wins = _against_limit(surface, best, limit)
        best = select(wins, found, best)
        if method.optimizer is None:
            unfinished &= ~(wins & (limit.loglik >= stuck - value_noise(stuck)))
    # A later fault overrides an earlier one. `jnp.select` would take a slow argmax over them.
    status = jnp.where(best.loglik > -np.inf, best.status, np.int32(Status.BAD_DATA))
    status = jnp.where(unfinished, np.int32(Status.NOT_CONVERGED), status)
    status = jnp.where(surface.empty, np.int32(Status.NO_DATA), status)
    status = jnp.where(surface.bad, np.int32(Status.BAD_DATA), status)
    # What it reached is still a lower bound.
    best = best._replace(status=status, loglik=jnp.where(unfinished, stuck, best.loglik))
    spans = {name: surface.span(name, best) for name in surface.names if name not in surface.fixed}
    return Survey(best, _with_limits(surface, climbed, limits), spans)
