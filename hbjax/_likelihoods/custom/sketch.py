"""Starts for the fit of a chain to one long sequence, found on a sketch of it.

The sequence has a row for each trial, so climbing from every start would be slow. The sketch has a
few dozen rows. Only the best ends of its climbs go on with the whole sequence, unless the sketch
fails to reproduce the whole there: then every start does.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Params, Tree
from hbjax._likelihoods.custom.chain_surface import LANES_OF_LONG, ChainSurface, TransitionSurface
from hbjax._likelihoods.custom.surface import (
    SPREAD,
    CustomSurface,
    Guess,
    StartingPoints,
    joined,
    listed,
)
from hbjax._numerics.elementary import product
from hbjax._solver import Expansion, Method, Point, global_search
from hbjax.data import Transitions
from hbjax.models import CustomTrials

# Each stretch of trials is so much longer than the one before. 1,000 trials make 19 stretches.
_GROWTH = 1.4
# A sketch is trusted if its log-likelihood is off by less than 1, and this share of the whole's.
_TRUSTED = 0.005
# A lower peak of the sketch is another one if it trails by the first, and may win by the second.
_SAME_PEAK = 0.01
_CLOSE_PEAK = 0.25
# A coordinate with less curvature than this is on the plateau that leads to an end of its range.
_PLATEAU = 0.01


def _sketch_of(rows: Transitions) -> Transitions:
    """The successes of each stretch at their mean trial and count, and its failures at theirs."""
    steps = np.floor(np.log1p(np.arange(len(rows.trial)) / 2) / np.log(_GROWTH))
    stretch = np.unique(steps, return_inverse=True)[1]
    inside = (stretch[:, None] == np.arange(stretch[-1] + 1)).astype(rows.trial.dtype)

    def of_outcome(sign: int) -> Transitions:
        count = jnp.maximum(sign * rows.tally, 0)
        totals = product(jnp.stack([count, count * rows.trial, count * rows.earlier]), inside)
        mean_trial, mean_earlier = totals[1:] / jnp.maximum(totals[:1], 1)
        return Transitions(jnp.maximum(mean_trial, 1), mean_earlier, sign * totals[0])

    return jax.tree.map(jnp.append, of_outcome(1), of_outcome(-1))


class _SurfaceOfSketch(ChainSurface):
    """The surface of the sketch itself, which is climbed first."""

    def usual_starts(self) -> StartingPoints:
        """The likeliest of the scattered points: one more than there are free parameters."""
        wanted, points = super().usual_starts()
        heights = lax.map(lambda x: self.loglik(tuple(x), self.rows[0]), points)
        heights = jnp.where(jnp.isnan(heights), -np.inf, heights)
        higher = jnp.sum(heights[None] > heights[:, None], axis=1)
        return wanted & (higher <= len(self.charts)), points


class SketchedSurface(TransitionSurface):
    """The surface of one long sequence, whose row j is trial j + 1."""

    _leaves = (*CustomSurface._leaves, "codes", "sketch")
    lanes = LANES_OF_LONG
    # Each step gathers the rows for its lanes, so they are packed in one column: k + 1 for a
    # success after k earlier ones, -(k + 1) for a failure, and 0 past the end.
    codes: Array
    sketch: Transitions

    @classmethod
    def of(
        cls, model: type[CustomTrials], rows: Transitions, fixed: Params, guesses: tuple[Guess, ...]
    ) -> Self:
        """The surface of one data set."""
        own = {"codes": (rows.earlier + 1) * rows.tally, "sketch": _sketch_of(rows)}
        return cls._with_transitions(model, rows, fixed, guesses, **own)

    def _total(self, of_row: Callable[[Transitions], Tree], count: Array) -> Tree:
        def unpacked(trial: Array, code: Array) -> Tree:
            earlier = jnp.maximum(jnp.abs(code) - 1, 0)
            return of_row(Transitions(jnp.where(code == 0, 1, trial), earlier, code.clip(-1, 1)))

        trials = jnp.arange(1, len(self.codes) + 1, dtype=self.codes.dtype)
        return self.sum_rows(unpacked, (trials, self.codes), count)

    def usual_starts(self) -> StartingPoints:
        wanted, scattered = super().usual_starts()
        if self.near is not None:  # an interval's search, which would take long to compile
            return wanted, scattered
        rows = jnp.full_like(self.rows, len(self.sketch.trial))
        rough = _SurfaceOfSketch._make(**vars(self) | {"transitions": self.sketch, "rows": rows})
        peaks = global_search(rough, Method()).peaks

        def highest_below(ceiling: Array) -> tuple[Array, Point]:
            heights = jnp.where(peaks.loglik < ceiling[None], peaks.loglik, -np.inf)
            place = jnp.argmax(heights, axis=0, keepdims=True)[None]
            parameters = jnp.take_along_axis(peaks.parameters, place, axis=1)[:, 0]
            return heights.max(axis=0), self.locate(tuple(parameters))[1]

        top, best = highest_below(jnp.full_like(self.scale, np.inf))
        next_top, next_best = highest_below(top - _SAME_PEAK)
        whole = self.expansion(best, jnp.max(self.rows))
        trusted = jnp.abs(whole.value + top) < 1 + _TRUSTED * jnp.abs(top)
        of_sketch = listed(
            _off_the_plateau(best, whole),
            (next_top > top - _CLOSE_PEAK, next_best),
            (top > -np.inf, best),
        )
        return joined((wanted & ~trusted[None], scattered), of_sketch)


def _off_the_plateau(x: Point, loss: Expansion) -> tuple[Array, Point]:
    """A climb cannot leave a plateau. Where the likelihood rises back from one, a nearer start."""
    stranded = []
    for i, at in enumerate(x):
        is_flat = (jnp.abs(at) > SPREAD) & (jnp.abs(loss.hessian[i][i]) < _PLATEAU)
        stranded.append(is_flat & (loss.gradient[i] * at > 0))
    pulled_in = lambda is_stranded, at: jnp.where(is_stranded, SPREAD * jnp.sign(at), at)
    nearer = map(pulled_in, stranded, x)
    return jnp.stack(stranded).any(axis=0), tuple(nearer)
