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
from hbjax._solver.climb import ClimbEnd, climb, climb_in_lanes
from hbjax._solver.factors import Matrix, are_many
from hbjax._solver.method import Method
from hbjax._solver.optimum import optimum_at
from hbjax._solver.rounding import refined, resolution, value_noise
from hbjax._solver.status import Status
from hbjax._solver.surface import Limit, Optimum, Point, Span, Surface

# `end_of(pick, active)` is the end of one climb of each active data set. `pick` takes that climb's
# entry from an array of shape (starts, batch).
_EndOf: TypeAlias = Callable[[Curve, Array], ClimbEnd]


class Peaks(NamedTuple):
    """Every local maximum and limit that a search met, on the axes (parameter, peak, batch)."""

    loglik: Array  # -inf in the places that a data set does not use
    parameters: Array
    # The least and the greatest values on the way to a limit.
    lowest: Array
    highest: Array


class Landscape(NamedTuple):
    """The maximum, and all else that the search for confidence limits starts from."""

    best: Optimum
    peaks: Peaks
    spans: dict[str, Span]  # of the free parameters


class _Climbs(NamedTuple):
    """What the climbs so far have found."""

    best: Optimum
    unconverged: Array  # the highest log-likelihood at which a climb ran out of steps
    peaks: Array  # (log-likelihood and parameters, climb, batch)
    made: Array  # their number


def global_search(surface: Surface, method: Method) -> Landscape:
    """Climb from every start that the surface proposes, and compare with its limits."""
    limits = surface.limits()
    decisive = [limit.applies & limit.decisive for limit in limits]
    decided = functools.reduce(jnp.logical_or, decisive, surface.bad | surface.empty)
    best, unconverged, climbed, _ = _climb_from_starts(surface, method, ~decided)

    # A climb that ran out of steps spoils the answer, unless something else is clearly as high.
    spoilt = unconverged > best.loglik + value_noise(unconverged) + surface.slack
    for limit in limits:
        found, wins = _against_limit(surface, best, limit)
        best = select(wins, found, best)
        if method.optimizer is None:  # Newton's climb was then on its way to that limit
            spoilt &= ~(wins & (limit.loglik >= unconverged - value_noise(unconverged)))

    # What a spoilt search reached is still a lower bound.
    loglik = jnp.where(spoilt, unconverged, best.loglik)
    best = best._replace(status=_final_status(surface, best, spoilt), loglik=loglik)
    spans = {name: surface.span(name, best) for name in surface.names if name not in surface.fixed}
    return Landscape(best, _all_peaks(surface, climbed, limits), spans)


def _final_status(surface: Surface, best: Optimum, spoilt: Array) -> Array:
    # A later fault overrides an earlier one. `jnp.select` would take a slow argmax over them.
    status = jnp.where(best.loglik > -np.inf, best.status, np.int32(Status.BAD_DATA))
    status = jnp.where(spoilt, np.int32(Status.NOT_CONVERGED), status)
    status = jnp.where(surface.empty, np.int32(Status.NO_DATA), status)
    return jnp.where(surface.bad, np.int32(Status.BAD_DATA), status)


def _climb_from_starts(surface: Surface, method: Method, wanted: Array) -> _Climbs:
    """All the climbs of the data sets that are `wanted`."""
    waiting, starts = surface.starts()
    likeliest = None
    if method.highest_only:
        waiting, likeliest = surface.promising(waiting, starts)
    waiting &= wanted[None]
    nothing = _nothing(surface)
    peaks = jnp.full((1 + len(surface.names), *waiting.shape), -np.inf, nothing.loglik.dtype)
    climbs = _Climbs(nothing, nothing.loglik, peaks, jnp.int32(0))

    has_free_parameters = bool(surface.bounds()[0])
    outnumbers_lanes = len(wanted) > (surface.lanes or len(wanted))
    if not (has_free_parameters and (method.highest_only or outnumbers_lanes)):
        climbed = lambda pick, active: climb(surface, tuple(map(pick, starts)), active, method)
        return _keep_highest(surface, starts, climbed, waiting, climbs)

    def wave(climbs: _Climbs, now: Array) -> tuple[_Climbs, None]:
        ends = climb_in_lanes(surface, starts, now, method, climbs.best)
        looked_up = lambda pick, _: jax.tree.map(pick, ends)
        return _keep_highest(surface, starts, looked_up, now, climbs), None

    if likeliest is None:
        return wave(climbs, waiting)[0]
    # One climb goes ahead, so that the others can stop where they near its peak.
    _, ahead = _last_waiting(likeliest & waiting)
    return scan(wave, climbs, jnp.stack([ahead, waiting & ~ahead]))[0]


def _keep_highest(
    surface: Surface, starts: Point, end_of: _EndOf, waiting: Array, climbs: _Climbs
) -> _Climbs:
    """Take each waiting start in turn, and keep the highest of the ends that they lead to."""
    only_one = len(waiting) == 1

    def try_next(state: tuple[Array, _Climbs]) -> tuple[Array, _Climbs]:
        waiting, (best, unconverged, peaks, made) = state
        row, chosen = _last_waiting(waiting)
        active = waiting.any(axis=0)
        pick = lambda table: jnp.take_along_axis(table, row, 0, mode="clip")[0]
        branch, _ = surface.enter(tuple(map(pick, starts)))
        found = optimum_at(branch, end_of(pick, active))

        failed = found.status == Status.NOT_CONVERGED
        higher = found.loglik > best.loglik if only_one else _beats(surface, found, best)
        peak = jnp.stack([jnp.where(active, found.loglik, -np.inf), *found.parameters])
        climbs = _Climbs(
            best=select(active & ~failed & higher, found, best),
            unconverged=jnp.where(
                active & failed, jnp.fmax(unconverged, found.loglik), unconverged
            ),
            peaks=peaks.at[:, made].set(peak),
            made=made + 1,
        )
        return waiting & ~chosen, climbs

    if only_one:
        return try_next((waiting, climbs))[1]
    return while_loop(lambda state: state[0].any(), try_next, (waiting, climbs))[1]


def _last_waiting(waiting: Array) -> tuple[Array, Array]:
    """Each data set's last start that is waiting: its row, and a mask."""
    rows = jnp.arange(len(waiting), dtype=np.int32)[:, None]
    row = jnp.max(jnp.where(waiting, rows, 0), axis=0, keepdims=True)
    return row, waiting & (rows == row)


def _nothing(surface: Surface) -> Optimum:
    """The optimum before any climb, which everything beats."""
    zero = jnp.zeros_like(surface.scale)
    size = len(surface.names)
    status = jnp.full(zero.shape, Status.BAD_DATA, np.int32)
    covariance: Matrix = (zero,) * (size * (size + 1) // 2)
    if are_many(size):
        covariance = jnp.broadcast_to(zero, (size, size, *zero.shape))
    return Optimum(status, zero - np.inf, (zero,) * size, covariance)


def _lead(surface: Surface, new: Optimum, old: Optimum) -> Pair:
    """By how much `new` is higher than `old`, and the margin within which they tie."""
    noise = value_noise(new.loglik - surface.cancelled)
    by_rows = lambda: surface.gain(new.parameters, old.parameters)
    lead = refined(new.loglik - old.loglik, noise, by_rows)
    return lead, resolution(noise)


def _beats(surface: Surface, new: Optimum, old: Optimum) -> Array:
    """Whether `new` is higher. Within rounding, the more ordinary status wins."""
    lead, margin = _lead(surface, new, old)
    return lead > jnp.where(new.status < old.status, -margin, margin)


def _against_limit(surface: Surface, best: Optimum, limit: Limit) -> tuple[Optimum, Array]:
    """A limit as an optimum, and where it is at least as high as `best`."""
    parameters = tuple(jnp.zeros_like(surface.scale) + value for value in limit.parameters)
    covariance = _nothing(surface).covariance
    found = Optimum(jnp.asarray(limit.status), limit.loglik, parameters, covariance)
    if limit.decisive is True:
        return found, jnp.asarray(limit.applies)
    lead, margin = _lead(surface, found, best)
    return found, limit.applies & (limit.decisive | (lead >= -margin))


def _all_peaks(surface: Surface, climbed: Array, limits: list[Limit]) -> Peaks:
    """The ends of the climbs, and then the limits."""
    zero = jnp.zeros_like(surface.scale)
    stacked = lambda point: jnp.stack([zero + value for value in point])[:, None]

    def of_limit(limit: Limit) -> Peaks:
        point = stacked(limit.parameters)
        way = list(map(stacked, limit.approach)) or [point]
        return Peaks(
            loglik=jnp.where(limit.applies, limit.loglik, -np.inf)[None],
            parameters=point,
            lowest=functools.reduce(jnp.minimum, way),
            highest=functools.reduce(jnp.maximum, way),
        )

    points = climbed[1:]
    of_climbs = Peaks(climbed[0], points, lowest=points, highest=points)
    joined = lambda *parts: jnp.concatenate(parts, axis=-2)
    return jax.tree.map(joined, of_climbs, *map(of_limit, limits))
