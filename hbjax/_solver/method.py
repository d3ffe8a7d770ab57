"""The optimizer of a climb: its settings, and how any optax transformation is given a step."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.elementary import is_double
from hbjax._solver.factors import dot
from hbjax._solver.newton import NewtonState, newton
from hbjax._solver.surface import Box, Expansion, Point, Surface, clip

USABLE_OPTIMIZERS = (
    "fit takes an optax transformation that steps from plain parameters and their gradient, such "
    "as optax.adam(0.05), optax.lbfgs() or a chain of such. Wrappers that need their "
    "own parameters or several gradients, such as lookahead and MultiSteps, do not work"
)


class Method(NamedTuple):
    """How to climb. It is static under `jit`."""

    optimizer: optax.GradientTransformation | None = None  # None stands for `newton()`
    max_steps: int | None = None
    highest_only: bool = False  # whether the lower peaks may go unvisited

    def transformation(self) -> optax.GradientTransformationExtraArgs:
        return newton() if self.optimizer is None else optax.with_extra_args_support(self.optimizer)

    def steps(self) -> int:
        """The most that one climb may take."""
        return self.max_steps or (300 if self.optimizer is None else 20_000)

    def tolerance(self, like: Array) -> float:
        """The length of Newton's last step, which is taken, and leaves an error of its square."""
        if not is_double(like):
            return 3e-4
        return 1e-7 if self.optimizer is None else 1e-5

    def first_state(self, x: Point) -> optax.OptState:
        """The optimizer's state for each data set of a block, in the float type of `x`."""

        def like_x(leaf: Array) -> Array:
            return leaf.astype(x[0].dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

        with self._blaming_the_optimizer():
            return jax.tree.map(like_x, jax.vmap(self.transformation().init, out_axes=-1)(x))

    def step(
        self, surface: Surface, x: Point, local: Expansion, state: optax.OptState
    ) -> tuple[Point, optax.OptState]:
        """The next point of each data set, inside the box, and the optimizer's next state."""
        of_one = functools.partial(_update, self, jnp.max(surface.rows))
        of_block = jax.vmap(of_one, in_axes=-1, out_axes=-1)
        with self._blaming_the_optimizer():
            change, state = of_block(surface, surface.bounds(), x, local, state)
        return clip(cast(Point, optax.apply_updates(x, change)), *surface.bounds()), state

    @contextlib.contextmanager
    def _blaming_the_optimizer(self) -> Iterator[None]:
        try:
            yield
        except (AttributeError, TypeError, ValueError) as error:
            if self.optimizer is None:
                raise
            raise TypeError(f"the optimizer cannot take a step. {USABLE_OPTIMIZERS}") from error


def _update(
    method: Method,
    count: Array,
    surface: Surface,
    bounds: Box,
    x: Point,
    local: Expansion,
    state: optax.OptState,
) -> tuple[optax.Updates, optax.OptState]:
    """One call of the optimizer's `update`, for one data set."""
    update = method.transformation().update
    if isinstance(state, NewtonState):
        extras = {"value": local.value, "hessian": local.hessian, "bounds": bounds}
        return update(local.gradient, state, x, **extras)

    # Other optimizers know no box, and their rates suit a loss of order 1.
    gradient = _projected_gradient(surface, x, local.gradient)
    value = (local.value - surface.cancelled) / surface.scale
    extras = {"value": value, "grad": gradient, "value_fn": _boxed_loss(surface, count)}
    if _takes_curvature(state):
        hessian = jax.tree.map(lambda entry: entry / surface.scale, local.hessian)
        extras |= {"hessian": hessian, "bounds": bounds}
    return update(gradient, state, x, **extras)


def _takes_curvature(state: optax.OptState) -> bool:
    """Whether `newton` is part of a chain. Line searches reject keywords that they do not know."""
    is_newton = lambda part: isinstance(part, NewtonState)
    return any(map(is_newton, jax.tree.leaves(state, is_leaf=is_newton)))


def _projected_gradient(surface: Surface, x: Point, gradient: Point) -> Point:
    """The gradient of loss / scale, with 0 for an entry that leads or lies outside the box."""

    def entry(at: Array, slope: Array, low: Array, high: Array) -> Array:
        leads_out = ((at <= low) & (slope > 0)) | ((at >= high) & (slope < 0))
        return jnp.where(leads_out | (at < low) | (at > high), 0.0, slope) / surface.scale

    return tuple(map(entry, x, gradient, *surface.bounds()))


def _boxed_loss(surface: Surface, count: Array) -> Callable[[Point], Array]:
    """loss / scale of one data set, for a line search. It is flat outside the box."""
    as_block = functools.partial(jax.tree.map, lambda leaf: leaf[..., None])
    inside = lambda x: as_block(clip(x, *surface.bounds()))

    @jax.custom_jvp
    def loss(x: Point) -> Array:
        return -as_block(surface).loglik(inside(x), count)[0] / surface.scale

    @loss.defjvp
    def loss_jvp(primals: tuple[Point], tangents: tuple[Point]) -> Pair:
        (x,) = primals
        (x_dot,) = tangents
        local = jax.tree.map(jnp.squeeze, as_block(surface).expansion(inside(x), count))
        gradient = _projected_gradient(surface, x, local.gradient)
        return local.value / surface.scale, dot(gradient, x_dot)

    return loss
