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
from hbjax.bayes import _kernels, _report
from hbjax.bayes._coordinates import Coordinates
from hbjax.bayes._prior import Prior, PriorDensity
from hbjax.bayes._sampling import Sampler
from hbjax.bayes._target import Case, LogPrior, Target
from hbjax.data import Data, batch_of, spread
from hbjax.inference import Misfit, Outcome, misfit_at
from hbjax.models import Model, as_vectors

_TOLERANCE = 1e-3  # the relative error up to which an integral counts as `accurate`
# A user's function has a value at each node of each grid. To save memory, a batch with more values
# than this is done in parts.
_AT_ONCE = 2**22
_MOST_VALUES = 2**28  # for a question that cannot be done in parts


def _pull(xp: ModuleType, cov: Array, mean_cov: Array) -> Array:
    """inverse(cov) root(mean_cov), which carries the error of the prior's mean into a posterior.

    If the prior's mean moves by d, the posterior mean of a function f moves by
    cov(f, coordinates) inverse(cov) d. Here d is root(mean_cov) times standard normals.
    """
    return xp.linalg.solve(cov, xp.linalg.cholesky(mean_cov))


def _moved(tree: Tree, source: int, destination: int) -> Tree:
    """`moveaxis` of each array of a tree. For concrete arrays it compiles nothing."""
    move = lambda xp, tree: jax.tree.map(lambda x: xp.moveaxis(x, source, destination), tree)
    return hosted(move)(tree)


class Posterior(Source[Fitted]):
    """The posterior of each data set, as `posterior` returns it.

    It is a source: `hb.forecast` and the other questions take it, and give posterior means.

    Attributes:
        data: The data.
        fixed: The parameters that were held.
        log_evidence: The logarithm of the likelihood's mean under the prior; NaN for bad data.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_counts([3], censored=5)
        >>> found = hb.posterior(hb.HarmonicTrials, data, prior=lambda m: 0.0, fixed={"w": 1})
        >>> round(float(found.params["w1"]), 2)  # the median of Beta(4, 6)
        0.39
    """

    _leaves = ("data", "fixed", "log_evidence", "_normal", "_medians", "_error")
    _static = ("_target",)
    data: Data
    fixed: Params
    log_evidence: Array
    _normal: Prior | None  # None if the prior is a function, which `_target` holds
    _medians: Params
    _error: Array  # a bound on the quadrature's relative error
    _target: Target
    _basis = "SHRUNKEN"
    _needs_places = True

    @classmethod
    def _of(
        cls, target: Target, data: Data, fixed: Params, prior: Prior | None, mesh: Mesh | None
    ) -> Self:
        """Integrate each data set once, for its medians and its evidence. No grid is kept."""
        given = cls._make(data=data, fixed=fixed, _normal=prior, _target=target)
        coarse = given._replace(_target=target.coarser())
        (medians,), evidence, error = coarse._marginals(0.5, mesh=mesh)
        return given._replace(log_evidence=evidence, _medians=medians, _error=error)

    @property
    def _case(self) -> Case:
        prior = jax.tree.map(lambda x: jnp.asarray(x, dtype_of(self.data)), self._normal)
        normal = None if prior is None else PriorDensity.of(prior.mean, prior.cov)
        return Case(batch_of(self.data), self.fixed, normal)

    def _marginals(
        self, *levels: float, mesh: Mesh | None = None
    ) -> tuple[list[Params], Array, Array]:
        """The parameters' quantiles at each level, the log evidence, and the quadrature's error."""
        probabilities = (np.asarray(level, dtype_of(self.data)) for level in levels)
        return self._target.each(_kernels.marginals, self._case, *probabilities, mesh=mesh)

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
        """The model whose parameters are the medians. For predictions, `predict` is better."""
        return self._labelled(cast(Fitted, self._target.coordinates.model._make(**self._entries)))

    @property
    def accurate(self) -> Array:
        """Whether each data set's integral is good to about 1e-3, by the quadrature's own check."""
        return hosted(lambda _, error: error < _TOLERANCE)(self._error)

    def confint(self, level: float = 0.95) -> dict[str, Pair]:
        """Central credible limits for each parameter.

        Args:
            level: The posterior probability between the limits. Half of the rest is on each side.

        Returns:
            `(lower, upper)` for each parameter, by name. Each has the shape of the batch.

        Example:
            >>> import hbjax as hb
            >>> data = hb.WaitingTimes.from_counts([3], censored=5)
            >>> found = hb.posterior(hb.HarmonicTrials, data, prior=lambda m: 0.0, fixed={"w": 1})
            >>> [round(float(limit), 2) for limit in found.confint()["w1"]]
            [0.14, 0.7]
        """
        return as_vectors(self._entry_limits(level))

    def _entry_limits(self, level: float) -> dict[str, Pair]:
        tail = (1 - confidence_level(level)) / 2
        lower, upper = self._marginals(tail, 1 - tail)[0]
        return {name: (lower[name], upper[name]) for name in self._entries}

    def _shape_of(self, fn: Callable[..., Array], own: tuple, batch: Shape) -> Shape:
        """The shape of `fn(model, *own)`, if the batch had the shape `batch`."""
        rank = len(self.batch_shape)
        like = lambda x: jax.ShapeDtypeStruct(batch + np.shape(x)[rank:], dtype_of(self.data))
        return jax.eval_shape(fn, *jax.tree.map(like, (self.model, *own))).shape

    def _limits_at_once(self, fn: Callable[..., Array], level: float, own: tuple) -> Figures:
        """The posterior mean and limits of `fn`, with the grids of all data sets in memory."""
        models, weights, points = self._target.each(_kernels.models_on_grid, self._case)
        tails = np.array([1 - level, 1 + level], dtype_of(self.data)) / 2
        size = self._target.size

        def summaries(models: Any, grid: list[Array]) -> Figures:
            # `fn` sees one node of every data set at a time, so its models have the batch's shape.
            values = jax.vmap(lambda model: fn(model, *own))(_moved(models, -1, 0))
            nodes_last = _moved(values, 0, -1)
            cores = size, size + 1, 1  # the axes of one grid's weights, points and values
            cost = Cost(point=len(values))
            return for_each(_kernels.summary, (), grid, nodes_last, *tails, cores=cores, cost=cost)

        def shared_errors(xp: ModuleType, covariances: Array, prior: Any) -> Array:
            """How far the error of the prior's mean, which all data sets share, moves each mean."""
            pull = normal_quantile(level) * _pull(xp, prior.cov, prior._mean_cov)
            return contraction("...i,ij->...j", covariances, pull.astype(covariances.dtype))

        rank = len(self._shape_of(fn, own, self.batch_shape))
        layout = layout_of(rank, (weights, len(self.batch_shape)))
        found = keep_layout(layout, summaries, models, [weights, points])
        if self._normal is None or self._normal._mean_cov is None:
            return found._replace(shared=None)
        return found._replace(shared=hosted(shared_errors)(found.shared, self._normal))

    def _limits(self, fn: Callable[..., Array], level: float, *own: Any) -> Figures:
        """The mean and limits of `fn(model, *own)`. Arrays in `own` are indexed by data set."""
        batch = self.batch_shape
        shape = self._shape_of(fn, own, batch)
        values_per_node = math.prod(shape) + sum(map(np.size, jax.tree.leaves(own)))
        values = values_per_node * self._target.nodes**self._target.size
        if values <= _AT_ONCE or not batch or is_traced(self):
            return self._limits_at_once(fn, level, own)
        # If `fn` itself holds an array over the batch, one data set still gives values for all.
        axis = len(shape) - len(batch)
        can_be_split = self._shape_of(fn, own, (1, *batch[1:]))[axis] == 1
        if can_be_split:
            step = max(batch[0] * _AT_ONCE // values, 1)
            return self._limits_in_parts(fn, level, own, axis, step)
        if values > _MOST_VALUES:
            raise ValueError(
                "the question holds an array with an entry for each data set, so all are done at "
                f"once. They are too many: index {batch[0] * _MOST_VALUES // values:,} at a time"
            )
        return self._limits_at_once(fn, level, own)

    def _limits_in_parts(
        self, fn: Callable[..., Array], level: float, own: tuple, axis: int, step: int
    ) -> Figures:
        """`_limits_at_once` for `step` data sets at a time, joined on this `axis` of the values."""
        parts = []
        for start in range(0, len(self), step):
            # The last part repeats the last data set, so that all parts share one program.
            rows = np.arange(start, start + step).clip(max=len(self) - 1)
            their_own = jax.tree.map(lambda leaf, rows=rows: np.asarray(leaf)[rows], own)
            parts.append(self[rows]._limits_at_once(fn, level, their_own))
        join = lambda *chunks: np.concatenate(chunks, axis).take(range(len(self)), axis)
        return jax.device_put(jax.tree.map(join, *parts))

    def _sampled(self, key: Array, shape: Shape, pull: list[Array] | None) -> Fitted:
        count = math.prod(shape)
        seeds = seeds_for(key, self.batch_shape)
        kernel: Any = Sampler(rounded_width(count, small=False))
        work = self._target.nodes**self._target.size + 4 * kernel.total
        models: Fitted = self._target.each(kernel, self._case, seeds, pull, work=work)
        reshaped = lambda x: x[:count].reshape(shape + self.batch_shape)
        in_front = _moved(models, len(self.batch_shape), 0)
        return hosted(lambda _, models: jax.tree.map(reshaped, models))(in_front)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Fitted:
        """Draw models from each data set's posterior, independently.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            shape: How many to draw for each data set, as a number or a shape.

        Returns:
            A model whose batch shape is `shape + batch_shape`.

        Example:
            >>> import hbjax as hb, jax
            >>> data = hb.WaitingTimes.from_counts([3], censored=5)
            >>> found = hb.posterior(hb.HarmonicTrials, data, prior=lambda m: 0.0, fixed={"w": 1})
            >>> found.sample(jax.random.key(0), 100).w1.shape
            (100,)
        """
        return self._sampled(key, sample_shape(shape), None)

    def _draws(self, count: int) -> Fitted:
        """Draws for a function that mixes data sets, which must share the error of a learnt mean.

        So that error is taken out of each data set's prior, and is drawn once for all of them.
        """
        prior = self._normal
        key = jax.random.key(1)
        if prior is None or prior._mean_cov is None:
            return self._sampled(key, (count,), None)

        def without_mean_error(xp: ModuleType, prior: Any) -> tuple[Prior, list[Array]]:
            cov = prior.cov - prior._mean_cov
            pull = _pull(xp, cov, prior._mean_cov).astype(dtype_of(self.data))
            return prior._replace(cov=cov), list(pull.ravel())

        narrower, pull = hosted(without_mean_error)(prior)
        return self._replace(_normal=narrower)._sampled(key, (count,), pull)

    def _summary_of_draws(self, fn: Callable[..., Array], values: Array, level: float) -> Figures:
        mean = hosted(lambda _, values: values.mean(axis=0))(values)
        return Figures(mean, *percentiles(values, level))

    def _misfit(self) -> Misfit:
        status_of = lambda xp, logs: xp.where(xp.isnan(logs), Status.BAD_DATA, Status.INTERIOR)
        status = hosted(status_of)(self.log_evidence)
        return misfit_at(self._target.likelihood, self.data, self.model, status, 0.0)

    def check(self) -> Outcome:
        """Test whether the model with the posterior medians fits each data set.

        The test is that of `Fit.check`. It is slower to reject, as it gives up no degrees of
        freedom for the parameters.

        Returns:
            An `Outcome` of the batch's shape. A p-value below 0.01 speaks against the model.

        Example:
            >>> import hbjax as hb
            >>> data = hb.WaitingTimes.from_counts([90, 40, 120, 20], censored=99)
            >>> found = hb.posterior(hb.HarmonicTrials, data, prior=lambda m: 0.0, fixed={"w": 1})
            >>> bool(found.check().pvalue < 0.01)
            True
        """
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
        """The medians, limits and evidence as a pandas data frame.

        Args:
            level: The posterior probability between each parameter's limits.

        Returns:
            A frame with a row for each data set. Each parameter has three columns, such as `w1`,
            `w1_lower` and `w1_upper`. Then come `log_evidence`, `size` and `accurate`.

        Example:
            >>> import hbjax as hb
            >>> data = hb.WaitingTimes.from_counts([3], censored=5)
            >>> found = hb.posterior(hb.HarmonicTrials, data, prior=lambda m: 0.0, fixed={"w": 1})
            >>> found.to_frame()["w1_upper"].round(2).tolist()
            [0.7]
        """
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
    """All that a `Posterior` holds, under the names by which `storage` saves and loads it."""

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
    """The inverse of `posterior_contents`, for a normal prior. Nothing is integrated again."""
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
