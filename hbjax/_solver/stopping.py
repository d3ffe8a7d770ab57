"""The decisions of a climb: which points need their value, and when to stop.

Every point is judged by Newton's step from it, whatever optimizer takes the steps. With the
gradient g and the Hessian H of the loss, that step is d = -H^-1 g, and the quadratic model predicts
the gain -g d / 2 for it, which is half the square of Newton's decrement.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Operand
from hbjax._numerics.elementary import epsilon
from hbjax._solver.factors import Matrix, Vector, dot
from hbjax._solver.newton import bounded_direction, largest_entry
from hbjax._solver.rounding import value_noise
from hbjax._solver.surface import Box, Point, Surface, clip

# After this many steps in a row that predict no gain, a climb is over, even on a flat ridge.
_MOST_IDLE_STEPS = 4
# A climb heads for a known peak if it is this near, and Newton's step leaves only this share of the
# way.
_NEAR = 0.5
_SHARE_LEFT = 0.25


def predicted_gain(direction: Vector, gradient: Point) -> Array:
    """What Newton's step adds to the log-likelihood, if that is quadratic."""
    return -0.5 * sum(map(jnp.multiply, direction, gradient), jnp.asarray(0.0))


class NewtonStep(NamedTuple):
    """Newton's step from the current point of each data set, held inside the box."""

    x: Point
    box: Box
    gradient: Point
    hessian: Matrix
    direction: Vector
    definite: Array  # whether the Hessian is positive definite, so that the step leads to a peak
    gain: Array  # the `predicted_gain`
    length: Operand  # the largest change of a coordinate

    @classmethod
    def at(cls, surface: Surface, x: Point) -> Self:
        box = surface.bounds()
        gradient, hessian = surface.derivatives(x, jnp.max(surface.rows))
        direction, factors = bounded_direction(x, gradient, hessian, *box)
        gain = predicted_gain(direction, gradient)
        length = largest_entry(direction)
        return cls(x, box, gradient, hessian, direction, factors.definite, gain, length)

    def is_negligible(self, tolerance: float) -> Array:
        """Whether the point is a maximum, to this tolerance."""
        return self.definite & (self.length <= tolerance)

    def is_trusted(self, radius: Array) -> Array:
        """Whether the point may be accepted without its value.

        Short steps that keep halving show Newton's quadratic convergence, and then the loss falls.
        A point on an upper bound stands for a limit, where that need not hold.
        """
        coordinates = zip(self.x, *self.box, strict=True)
        below_the_top = [(at < high) | (low == high) for at, low, high in coordinates]
        converging = self.definite & (self.length < radius)
        return functools.reduce(jnp.logical_and, below_the_top, converging)

    def is_idle(self, surface: Surface, loss: Array, least_loss: Array) -> Array:
        """Whether the step predicts no gain beyond the rounding error or the noise of the loss."""
        idle = self.gain <= epsilon(loss) * (jnp.abs(loss) + epsilon(loss) * surface.scale)
        if surface.slack:
            no_headway = loss > least_loss - surface.slack**2
            idle |= (self.gain < surface.slack) & no_headway
        return idle

    def matches_best(self, surface: Surface, loss: Array, least_loss: Array) -> Array:
        """Whether the step ends as high as any point so far. Some optimizers wander below that."""
        return loss - self.gain <= least_loss + 4 * value_noise(loss) + surface.slack

    def heads_for(self, peak: Point) -> Array:
        """Whether the step leads to this peak, both in the coordinates and in the likelihood."""
        way = tuple(map(jnp.subtract, peak, self.x))
        landing = clip(tuple(map(jnp.add, self.x, self.direction)), *self.box)
        way_left = tuple(map(jnp.subtract, peak, landing))
        distance = largest_entry(way)
        in_coordinates = (distance < _NEAR) & (largest_entry(way_left) < _SHARE_LEFT * distance)
        in_likelihood = self._squared_norm(way_left) < _SHARE_LEFT**2 * self._squared_norm(way)
        return self.definite & in_coordinates & in_likelihood

    def _squared_norm(self, v: Point) -> Array:
        """|v H v|, which is twice the change of the loss over v from a peak."""
        return jnp.abs(dot(v, [dot(row, v) for row in self.hessian]))


def has_converged(negligible: Array, idle_steps: Array, matches_best: Array, loss: Array) -> Array:
    """Whether a climb has reached a peak, or a ridge along which nothing more is to be gained.

    At a trusted point the loss is computed only if the step is `negligible`. So a new reason to
    stop at such a point belongs in `is_negligible`: here, it would end the climb with no loss.
    """
    at_rest = negligible | (idle_steps >= _MOST_IDLE_STEPS)
    return jnp.isfinite(loss) & matches_best & at_rest


def started_outside(loss: Array, least_loss: Array) -> Array:
    """Whether the start has no finite loss, so that there is no point to go back to."""
    return (least_loss == np.inf) & ~jnp.isfinite(loss)
