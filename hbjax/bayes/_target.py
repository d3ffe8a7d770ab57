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
from hbjax.bayes._prior import Normal
from hbjax.bayes._quadrature import Density, Frame, Grid, Rule
from hbjax.data import Buckets, Data, Form
from hbjax.models import Model

LogPrior: TypeAlias = Callable[[Any], Numbers]
# In float32, the log-likelihood of more observations than this is off by over a thousandth.
_MOST_IN_FLOAT32 = 3000
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class Case(NamedTuple):
    """One data set, with what else its posterior depends on."""

    data: Form | Buckets  # in a kernel, always a form
    fixed: Params
    normal: Normal | None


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
        return len(self.coordinates.names)

    def coarser(self) -> "Target":
        """Medians and the evidence need far fewer nodes than limits in the tails do."""
        return self._replace(nodes=self.nodes // 2 + 1)

    def model_at(self, x: Array, fixed: Params) -> Model:
        return self.coordinates.model_at(x, fixed)[0]

    def _prior_at(self, case: Case, x: Array) -> tuple[Model, Array]:
        model, volume = self.coordinates.model_at(x, case.fixed)
        if case.normal is not None:
            log_prior = case.normal.log_density(x)
        elif self.log_prior is not None:
            log_prior = volume + jnp.asarray(self.log_prior(model), x.dtype)
        return model, jnp.where(is_valid(model), log_prior, -np.inf)

    def density(self, case: Case) -> Density:
        statistics = self.likelihood.statistics(self.coordinates.model, case.data)

        @jax.jit  # traced once, for all the climbs
        def log_density(x: Array) -> Array:
            model, log_prior = self._prior_at(case, x)
            total = log_prior + self.likelihood.loglik_among_many(model, statistics)
            return jnp.where(total < np.inf, total, -np.inf)

        return log_density

    def frame(self, case: Case, density: Density) -> Frame:
        """It is climbed from the best point of a lattice over the prior, or over usual values."""
        steps = np.arange(-10.0, 11, 2.5) if case.normal is None else np.arange(-2.0, 3, 2)
        lattice = jnp.asarray(list(itertools.product(steps, repeat=self.size)), case.data.dtype)
        if case.normal is not None:
            lattice = jnp.stack(case.normal.mean)[None] + product(lattice, case.normal.matrix.T)
        return Frame.of(density, lattice)

    def grid(self, case: Case, rule: Rule | None = None) -> Grid:
        density = self.density(case)
        frame = self.frame(case, density)

        points, logs = frame.points(density, [rule or Rule.stretched(self.nodes)] * self.size)
        rows = points.reshape(-1, self.size)
        falls = jax.vmap(density)(rows) - frame.peak
        if self.rounds:
            falls = jax.vmap(functools.partial(_by_slopes, density, frame))(rows, falls)
        return Grid.of(points, logs + falls.reshape(logs.shape), frame)

    def each(
        self,
        kernel: Callable[..., Output],
        case: Case,
        *extras: object,
        work: int | None = None,
        mesh: Mesh | None = None,
    ) -> Output:
        """`kernel(self, one case, *extras)` over a batch. `work` is the points that it holds."""
        points = work or self.nodes**self.size
        rows = lambda data: points * self.likelihood.rows(self.coordinates.model, data)
        return over_datasets(_block, (self, kernel), rows, case.data, (case[1:], extras), mesh)


def _by_slopes(density: Density, frame: Frame, x: Array, fall: Array) -> Array:
    """The fall from the peak again. Rounding blurs large values far more than their slopes."""
    path = x - frame.mode
    slope = lambda s: jax.jvp(density, (frame.mode + s * path,), (path,))[1]
    summed = jax.vmap(slope)(jnp.asarray(_GAUSS, x.dtype)).mean()
    return jnp.where(abs(summed - fall) < 4 * epsilon(x) * abs(frame.peak), summed, fall)


def _block(settings: tuple[Target, Callable], data: Form, held: Any) -> Any:
    target, kernel = settings
    of_one = lambda data, rest, extras: kernel(target, Case(data, *rest), *extras)
    return jax.vmap(of_one)(data, *held)
