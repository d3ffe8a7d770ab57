"""The result of `posterior`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hbjax._core.checks import confidence_level, dtype_of, is_abstract, is_traced, sample_shape
from hbjax._core.labels import frame
from hbjax._core.text import Parts
from hbjax._core.types import Pair, Params, Shape, Tree
from hbjax._numerics.elementary import contraction
from hbjax._numerics.random import seeds_for
from hbjax._parametric import space_of
from hbjax._results import Figures, Fitted, Selection, Source, normal_quantile, percentiles
from hbjax._runtime import Cost, for_each, hosted, keep_layout, layout_of, rounded_width
from hbjax._solver import Status
from hbjax.bayes import _quantiles, _report
from hbjax.bayes._coordinates import Coordinates
from hbjax.bayes._prior import Normal, Prior
from hbjax.bayes._quadrature import Grid
from hbjax.bayes._sampling import Draws
from hbjax.bayes._target import Case, LogPrior, Target
from hbjax.data import Data, batch_of, spread
from hbjax.inference import Misfit, Outcome, misfit_at
from hbjax.models import Model, as_vectors

_TOLERANCE = 1e-3
# Values of a user's function that are held at a time, and at most.
_AT_ONCE = 2**22
_MOST_VALUES = 2**28


def _models_on(target: Target, case: Case, grid: Grid) -> Model:
    return jax.vmap(target.model_at, (0, None))(grid.points.reshape(-1, target.size), case.fixed)


def _on_the_grid(target: Target, case: Case) -> tuple[Model, Array, Array]:
    """The models at the nodes, in one row; their weights; and their coordinates."""
    grid = target.grid(case)
    return _models_on(target, case, grid), grid.weights, grid.points


def _marginals(target: Target, case: Case, *levels: Array) -> tuple[list[Params], Array, Array]:
    """The parameters' quantiles at each level, the log evidence, and the quadrature's error."""
    grid = target.grid(case)
    models = _models_on(target, case, grid)

    def quantiles(name: str) -> list[Array]:
        if name in case.fixed:
            return [case.fixed[name]] * len(levels)
        values = getattr(models, name).reshape(grid.weights.shape)
        return list(_quantiles.quantiles(values, grid.weights, jnp.stack(levels)))

    by_level = zip(*map(quantiles, space_of(models).names), strict=True)
    found = [dict(zip(space_of(models).names, values, strict=True)) for values in by_level]
    return found, grid.log_total, grid.error()


def _summary(grid: Pair, values: Array, low: Array, high: Array) -> Figures:
    """The mean and two quantiles; and in `shared`, the covariance with each coordinate."""
    weights, points = grid
    values = values.astype(weights.dtype).reshape(weights.shape)
    lower, upper = _quantiles.quantiles(values, weights, jnp.stack([low, high]))
    covariances = _quantiles.covariances(values, points, weights)
    return Figures(_quantiles.mean(values, weights), lower, upper, shared=covariances)


def _pull(xp: ModuleType, cov: Array, mean_cov: Array) -> Array:
    """inverse(cov) root(mean_cov). Times cov(f, coordinates), it is how f follows that mean."""
    return xp.linalg.solve(cov, xp.linalg.cholesky(mean_cov))


def _moved(tree: Tree, source: int, destination: int) -> Tree:
    """With one axis of each array moved, which for concrete ones takes no program."""
    move = lambda xp, tree: jax.tree.map(lambda x: xp.moveaxis(x, source, destination), tree)
    return hosted(move)(tree)


class Posterior(Source[Fitted]):
    """The posterior of each data set.

    It is a source: `hb.forecast` and the other questions take it, and give posterior means.

    Attributes:
        data: The data.
        fixed: The parameters that were held.
        log_evidence: The logarithm of the likelihood's mean under the prior; NaN for bad data.
    """

    _leaves = ("data", "fixed", "log_evidence", "_normal", "_medians", "_error")
    _static = ("_target",)
    data: Data
    fixed: Params
    log_evidence: Array
    _normal: Prior | None
    _medians: Params
    _error: Array
    _target: Target
    _basis = "SHRUNKEN"
    _needs_places = True

    @classmethod
    def _of(
        cls, target: Target, data: Data, fixed: Params, prior: Prior | None, mesh: Mesh | None
    ) -> Self:
        given = cls._make(data=data, fixed=fixed, _normal=prior, _target=target)
        coarse = given._replace(_target=target.coarser())
        (medians,), evidence, error = coarse._marginals(0.5, mesh=mesh)
        return given._replace(log_evidence=evidence, _medians=medians, _error=error)

    @property
    def _case(self) -> Case:
        prior = jax.tree.map(lambda x: jnp.asarray(x, dtype_of(self.data)), self._normal)
        normal = None if prior is None else Normal.of(prior.mean, prior.cov)
        return Case(batch_of(self.data), self.fixed, normal)

    def _marginals(
        self, *levels: float, mesh: Mesh | None = None
    ) -> tuple[list[Params], Array, Array]:
        probabilities = (np.asarray(level, dtype_of(self.data)) for level in levels)
        return self._target.each(_marginals, self._case, *probabilities, mesh=mesh)

    @property
    def prior(self) -> Prior | LogPrior:
        """The prior that was given or learnt. Pass it to `posterior` to score other data sets."""
        return self._target.log_prior or self._normal  # type: ignore[return-value]

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch; () for one data set."""
        return self.log_evidence.shape

    @property
    def _sample(self) -> Data:
        return self.data

    @property
    def _held(self) -> Params:
        return self.fixed

    @property
    def params(self) -> Params:
        """The median of each parameter, fixed ones included. A vector is on a last axis."""
        return as_vectors(self._entries)

    @property
    def _entries(self) -> Params:
        """`params`, with each entry of a vector under its own name."""
        return {
            name: self._medians[name] for name in space_of(self._target.coordinates.model).names
        }

    @property
    def model(self) -> Fitted:
        """The model with those medians. For its predictions, `predict` is the better guide."""
        return self._labelled(cast(Fitted, self._target.coordinates.model._make(**self._entries)))

    @property
    def accurate(self) -> Array:
        """Whether the quadrature's own check finds it good to about 1e-3."""
        return hosted(lambda _, error: error < _TOLERANCE)(self._error)

    def confint(self, level: float = 0.95) -> dict[str, Pair]:
        """The central credible limits `(lower, upper)` of each parameter."""
        return as_vectors(self._entry_limits(level))

    def _entry_limits(self, level: float) -> dict[str, Pair]:
        tail = (1 - confidence_level(level)) / 2
        lower, upper = self._marginals(tail, 1 - tail)[0]
        return {name: (lower[name], upper[name]) for name in self._entries}

    def _shape_of(self, fn: Callable[..., Array], own: tuple, batch: Shape) -> Shape:
        """That of the values of `fn`, for a batch of this shape."""
        rank = len(self.batch_shape)
        like = lambda x: jax.ShapeDtypeStruct(batch + np.shape(x)[rank:], dtype_of(self.data))
        return jax.eval_shape(fn, *jax.tree.map(like, (self.model, *own))).shape

    def _limits_at_once(self, fn: Callable[..., Array], level: float, own: tuple) -> Figures:
        models, *grid = self._target.each(_on_the_grid, self._case)
        tails = np.array([1 - level, 1 + level], dtype_of(self.data)) / 2
        size = self._target.size

        def summaries(models: Any, grid: list[Array]) -> Figures:
            values = jax.vmap(lambda model: fn(model, *own))(_moved(models, -1, 0))
            how: Any = {"cores": (size, size + 1, 1), "cost": Cost(point=len(values))}
            return for_each(_summary, (), grid, _moved(values, 0, -1), *tails, **how)

        def shared_errors(xp: ModuleType, covariances: Array, prior: Any) -> Array:
            pull = normal_quantile(level) * _pull(xp, prior.cov, prior._mean_cov)
            return contraction("...i,ij->...j", covariances, pull.astype(covariances.dtype))

        axes = len(self._shape_of(fn, own, self.batch_shape))
        layout = layout_of(axes, (grid[0], len(self.batch_shape)))
        found = keep_layout(layout, summaries, models, grid)
        if self._normal is None or self._normal._mean_cov is None:
            return found._replace(shared=None)
        return found._replace(shared=hosted(shared_errors)(found.shared, self._normal))

    def _limits(self, fn: Callable[..., Array], level: float, *own: Any) -> Figures:
        batch = self.batch_shape
        shape = self._shape_of(fn, own, batch)
        held = math.prod(shape) + sum(map(np.size, jax.tree.leaves(own)))
        values = held * self._target.nodes**self._target.size
        if values <= _AT_ONCE or not batch or is_traced(self):
            return self._limits_at_once(fn, level, own)
        axis = len(shape) - len(batch)
        if self._shape_of(fn, own, (1, *batch[1:]))[axis] == 1:  # it holds no array of the batch's
            return self._limits_in_parts(fn, level, own, axis, batch[0] * _AT_ONCE // values or 1)
        if values > _MOST_VALUES:
            raise ValueError(
                "the question holds an array with an entry for each data set, so all are done at "
                f"once. They are too many: index {batch[0] * _MOST_VALUES // values:,} at a time"
            )
        return self._limits_at_once(fn, level, own)

    def _limits_in_parts(
        self, fn: Callable[..., Array], level: float, own: tuple, axis: int, step: int
    ) -> Figures:
        """`step` data sets at a time. They are on this `axis` of the values."""
        parts = []
        for start in range(0, len(self), step):
            rows = np.arange(start, start + step).clip(max=len(self) - 1)
            their_own = jax.tree.map(lambda leaf, rows=rows: np.asarray(leaf)[rows], own)
            parts.append(self[rows]._limits_at_once(fn, level, their_own))
        join = lambda *chunks: np.concatenate(chunks, axis).take(range(len(self)), axis)
        return jax.device_put(jax.tree.map(join, *parts))

    def _sampled(self, key: Array, shape: Shape, pull: list[Array] | None) -> Fitted:
        count = math.prod(shape)
        seeds = seeds_for(key, self.batch_shape)
        kernel: Any = Draws(rounded_width(count, small=False))
        work = self._target.nodes**self._target.size + 4 * kernel.total
        models: Fitted = self._target.each(kernel, self._case, seeds, pull, work=work)
        reshaped = lambda x: x[:count].reshape(shape + self.batch_shape)
        in_front = _moved(models, len(self.batch_shape), 0)
        return hosted(lambda _, models: jax.tree.map(reshaped, models))(in_front)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Fitted:
        """Independent draws, as a model with the batch shape `shape + batch_shape`."""
        return self._sampled(key, sample_shape(shape), None)

    def _draws(self, count: int) -> Fitted:
        """The error of a learnt mean is taken out of each data set's prior, and drawn for all."""
        prior = self._normal
        key = jax.random.key(1)
        if prior is None or prior._mean_cov is None:
            return self._sampled(key, (count,), None)

        def parted(xp: ModuleType, prior: Any) -> tuple[Prior, list[Array]]:
            cov = prior.cov - prior._mean_cov
            pull = _pull(xp, cov, prior._mean_cov).astype(dtype_of(self.data))
            return prior._replace(cov=cov), list(pull.ravel())

        narrower, pull = hosted(parted)(prior)
        return self._replace(_normal=narrower)._sampled(key, (count,), pull)

    def _summary_of_draws(self, fn: Callable[..., Array], values: Array, level: float) -> Figures:
        mean = hosted(lambda _, values: values.mean(axis=0))(values)
        return Figures(mean, *percentiles(values, level))

    def _misfit(self) -> Misfit:
        graded = lambda xp, logs: xp.where(xp.isnan(logs), Status.BAD_DATA, Status.INTERIOR)
        status = hosted(graded)(self.log_evidence)
        return misfit_at(self._target.likelihood, self.data, self.model, status, 0.0)

    def check(self) -> Outcome:
        """Does `model` fit each data set? As `Fit.check`, but slower to reject."""
        return Outcome(*self._misfit()[:2])

    def _picked(self, selection: Selection) -> Self:
        own = {name: getattr(self, name) for name in ("log_evidence", "_medians", "_error")}
        return self._replace(
            data=spread(self.data, self.batch_shape)[selection.where],
            fixed=selection.of_fixed(self.fixed),
            **selection.of(own),
        )

    def _columns(self, level: float = 0.95) -> dict[str, np.ndarray]:
        table: dict[str, Any] = {}
        for name, (lower, upper) in self._entry_limits(level).items():
            table |= {name: self._entries[name], f"{name}_lower": lower, f"{name}_upper": upper}
        table.update(log_evidence=self.log_evidence, size=self.data.size, accurate=self.accurate)
        return {k: np.broadcast_to(x, self.batch_shape).ravel() for k, x in table.items()}

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas data frame with a row for each data set: medians, limits and evidence."""
        return frame(self, self._columns(level))

    def _parts(self) -> Parts:
        return _report.parts(self)

    def __repr__(self) -> str:
        title = self._target.coordinates.model.__name__
        if is_abstract(self):
            return f"Posterior({title})"
        medians = ", ".join(f"{k}={float(x):.6g}" for k, x in self._entries.items() if not x.ndim)
        return f"Posterior({title}, {medians or f'batch_shape={self.batch_shape}'})"


class PosteriorContents(NamedTuple):
    """All that a `Posterior` with a normal prior holds, which is what a file must."""

    data: Data
    fixed: Params
    prior: Prior | LogPrior
    medians: Model
    log_evidence: Array
    error: Array  # of the quadrature
    nodes: int


def posterior_contents(result: Posterior) -> PosteriorContents:
    return PosteriorContents(
        data=result.data,
        fixed=result.fixed,
        prior=result.prior,
        medians=result.model,
        log_evidence=result.log_evidence,
        error=result._error,
        nodes=result._target.nodes,
    )


def posterior_with(contents: PosteriorContents) -> Posterior:
    medians = contents.medians
    coordinates = Coordinates(type(medians), tuple(sorted(contents.fixed)))
    return Posterior._make(
        data=contents.data,
        fixed=contents.fixed,
        log_evidence=contents.log_evidence,
        _normal=contents.prior,
        _medians={name: getattr(medians, name) for name in space_of(medians).names},
        _error=contents.error,
        _target=Target.of(coordinates, contents.data, None, contents.nodes),
    )


def posterior_misfit(result: Posterior) -> Misfit:
    """The test of `check`, with the cell of each data set that departs most."""
    return result._misfit()
