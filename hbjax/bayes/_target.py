"""The posterior of one data set as a density on the coordinates, and its grid."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hbjax._core.checks import dtype_of, is_traced
from hbjax._core.types import Numbers, Output, Params
from hbjax._likelihoods import Likelihood, likelihood_of
from hbjax._numerics.elementary import epsilon, product
from hbjax._parametric import is_valid
from hbjax._runtime import over_datasets
from hbjax.bayes._coordinates import Coordinates
from hbjax.bayes._prior import PriorDensity
from hbjax.bayes._quadrature import Density, Frame, LineRule, WeightedGrid
from hbjax.data import Buckets, Data, Form
from hbjax.models import Model

LogPrior: TypeAlias = Callable[[Any], Numbers]
# In float32, the log-likelihood of more observations than this is off by over a thousandth.
_MOST_IN_FLOAT32 = 3000
# The two nodes of the Gauss-Legendre rule on [0, 1].
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class Case(NamedTuple):
    """One data set, with what else its posterior depends on."""

    data: Form | Buckets  # in a kernel, always a form
    fixed: Params
    normal: PriorDensity | None  # the prior, unless that is the target's `log_prior`


class Target(NamedTuple):
    """Everything about a posterior that is static under `jit`."""

    coordinates: Coordinates
    likelihood: Likelihood
    log_prior: LogPrior | None  # unless the prior is normal
    nodes: int  # on each line
    rounds: bool  # whether the log-likelihood may be too large for its float type

    @classmethod
    def of(
        cls, coordinates: Coordinates, data: Data, log_prior: LogPrior | None, nodes: int
    ) -> "Target":
        large = is_traced(data) or np.nanmax(np.asarray(data.size), initial=0) > _MOST_IN_FLOAT32
        rounds = bool(dtype_of(data) == np.float32 and large)
        return cls(coordinates, likelihood_of(coordinates.model, data), log_prior, nodes, rounds)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.coordinates.names)

    def coarser(self) -> "Target":
        """With half the nodes: enough for medians and the evidence, but not for the tails."""
        return self._replace(nodes=self.nodes // 2 + 1)

    def model_at(self, x: Array, fixed: Params) -> Model:
        return self.coordinates.model_at(x, fixed)[0]

    def _prior_at(self, case: Case, x: Array) -> tuple[Model, Array]:
        """The model at the point `x`, and the prior's log-density in the coordinates there."""
        model, log_jacobian = self.coordinates.model_at(x, case.fixed)
        if case.normal is not None:
            log_prior = case.normal.log_density(x)
        elif self.log_prior is not None:
            # A user's function is a density of the parameters, and not of the coordinates.
            log_prior = log_jacobian + jnp.asarray(self.log_prior(model), x.dtype)
        return model, jnp.where(is_valid(model), log_prior, -np.inf)

    def density(self, case: Case) -> Density:
        """The function from a point to log(prior times likelihood). NaN and inf become -inf."""
        statistics = self.likelihood.statistics(self.coordinates.model, case.data)

        @jax.jit  # traced once, for all the climbs
        def log_density(x: Array) -> Array:
            model, log_prior = self._prior_at(case, x)
            total = log_prior + self.likelihood.loglik_among_many(model, statistics)
            return jnp.where(total < np.inf, total, -np.inf)

        return log_density

    def frame(self, case: Case, density: Density) -> Frame:
        """The posterior's mode and axes. The climb starts at the best point of a lattice."""
        # The lattice spans 2 standard deviations of a normal prior, or else all usual values.
        steps = np.arange(-10.0, 11, 2.5) if case.normal is None else np.arange(-2.0, 3, 2)
        lattice = jnp.asarray(list(itertools.product(steps, repeat=self.size)), case.data.dtype)
        if case.normal is not None:
            lattice = jnp.stack(case.normal.mean)[None] + product(lattice, case.normal.matrix.T)
        return Frame.of(density, lattice)

    def grid(self, case: Case, rule: LineRule | None = None) -> WeightedGrid:
        """The posterior on a grid, with this rule on each line; by default the stretched one."""
        density = self.density(case)
        frame = self.frame(case, density)
        rules = [rule or LineRule.stretched(self.nodes)] * self.size
        points, log_weights = frame.points(density, rules)
        rows = points.reshape(-1, self.size)
        falls = jax.vmap(density)(rows) - frame.peak
        if self.rounds:
            falls = jax.vmap(functools.partial(_fall_by_slopes, density, frame))(rows, falls)
        return WeightedGrid.of(points, log_weights + falls.reshape(log_weights.shape), frame)

    def each(
        self,
        kernel: Callable[..., Output],
        case: Case,
        *extras: object,
        work: int | None = None,
        mesh: Mesh | None = None,
    ) -> Output:
        """`kernel(self, one case, *extras)` for each data set of a batch.

        `work` is the number of points that the kernel holds in memory; by default the whole grid.
        """
        points = work or self.nodes**self.size
        rows = lambda data: points * self.likelihood.rows(self.coordinates.model, data)
        return over_datasets(_block, (self, kernel), rows, case.data, (case[1:], extras), mesh)


def _fall_by_slopes(density: Density, frame: Frame, x: Array, fall: Array) -> Array:
    """The log-density at `x` minus its peak, as the integral of its slope from the mode.

    Rounding blurs large values far more than their slopes. The plain difference `fall` is kept
    where the two differ by more than rounding explains, as the integral is then the cruder.
    """
    path = x - frame.mode
    slope_at = lambda s: jax.jvp(density, (frame.mode + s * path,), (path,))[1]
    integral = jax.vmap(slope_at)(jnp.asarray(_GAUSS, x.dtype)).mean()
    within_rounding = abs(integral - fall) < 4 * epsilon(x) * abs(frame.peak)
    return jnp.where(within_rounding, integral, fall)


def _block(settings: tuple[Target, Callable], data: Form, held: Any) -> Any:
    """Run a kernel on each data set of a block. `held` has the cases' other fields, and extras."""
    target, kernel = settings
    of_one = lambda data, rest, extras: kernel(target, Case(data, *rest), *extras)
    return jax.vmap(of_one)(data, *held)
