"""The result of `posterior`."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hbjax._core.checks import confidence_level, is_abstract, is_traced, sample_shape
from hbjax._core.text import Parts, Reported
from hbjax._core.types import Numbers, Pair, Params, Shape, Tree
from hbjax._numerics.random import seeds_for
from hbjax._runtime import Cost, for_each, hosted, keep_layout, layout_of, rounded_width
from hbjax._solver import Status
from hbjax.bayes import _quantiles, _report
from hbjax.bayes._prior import Normal, Prior
from hbjax.bayes._quadrature import Grid
from hbjax.bayes._sampling import Draws
from hbjax.bayes._target import Case, LogPrior, Target
from hbjax.data import Data
from hbjax.inference import Fitted, Misfit, Outcome, Prediction, frame, misfit_at
from hbjax.models import Model

_TOLERANCE = 1e-3
# Values of a user's function that are held at a time, and at most.
_AT_ONCE, _MOST_VALUES = 2**22, 2**28


def _models_on(target: Target, case: Case, grid: Grid) -> Model:
    return jax.vmap(target.model_at, (0, None))(grid.points.reshape(-1, target.size), case.fixed)


def _on_the_grid(target: Target, case: Case) -> tuple[Model, Array]:
    """The models at the nodes, in one row, and their weights."""
    grid = target.grid(case)
    return _models_on(target, case, grid), grid.weights


def _marginals(target: Target, case: Case, *levels: Array) -> tuple[list[Params], Array, Array]:
    """The parameters' quantiles at each level, the log evidence, and the quadrature's error."""
    grid = target.grid(case)
    models = _models_on(target, case, grid)

    def quantiles(name: str) -> list[Array]:
        if name in case.fixed:
            return [case.fixed[name]] * len(levels)
        values = getattr(models, name).reshape(grid.weights.shape)
        return list(_quantiles.quantiles(values, grid.weights, jnp.stack(levels)))

    by_level = zip(*map(quantiles, models._names), strict=True)
    found = [dict(zip(models._names, values, strict=True)) for values in by_level]
    return found, grid.log_total, grid.error()


def _summary(weights: Array, values: Array, low: Array, high: Array) -> Prediction:
    values = values.astype(weights.dtype).reshape(weights.shape)
    limits = _quantiles.quantiles(values, weights, jnp.stack([low, high]))
    return Prediction(_quantiles.mean(values, weights), *limits)


def _moved(tree: Tree, source: int, destination: int) -> Tree:
    """With one axis of each array moved, which for concrete ones takes no program."""
    move = lambda xp, tree: jax.tree.map(lambda x: xp.moveaxis(x, source, destination), tree)
    return hosted(move)(tree)


class Posterior(Reported, Generic[Fitted]):
    """The posterior of each data set.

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
        prior = jax.tree.map(lambda x: jnp.asarray(x, self.data._dtype), self._normal)
        normal = None if prior is None else Normal.of(prior.mean, prior.cov)
        return Case(self.data, self.fixed, normal)

    def _marginals(
        self, *levels: float, mesh: Mesh | None = None
    ) -> tuple[list[Params], Array, Array]:
        probabilities = (np.asarray(level, self.data._dtype) for level in levels)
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
    def labels(self) -> list[Any] | None:
        """The labels of the data sets, or None."""
        return self.data.labels if self.data.batch_shape == self.batch_shape else None

    @property
    def params(self) -> Params:
        """The median of each parameter, fixed ones included."""
        return {name: self._medians[name] for name in self._target.coordinates.model._names}

    @property
    def model(self) -> Fitted:
        """The model with those medians. For its predictions, `predict` is the better guide."""
        return self._target.coordinates.model._make(**self.params)  # type: ignore[return-value]

    @property
    def accurate(self) -> Array:
        """Whether the quadrature's own check finds it good to about 1e-3."""
        return hosted(lambda _, error: error < _TOLERANCE)(self._error)

    def confint(self, level: float = 0.95) -> dict[str, Pair]:
        """The central credible limits `(lower, upper)` of each parameter."""
        tail = (1 - confidence_level(level)) / 2
        lower, upper = self._marginals(tail, 1 - tail)[0]
        return {name: (lower[name], upper[name]) for name in self.params}

    def _output_of(self, fn: Callable[[Fitted], Numbers], batch: Shape) -> Shape:
        blank = jax.ShapeDtypeStruct(batch, self.data._dtype)
        models = jax.tree.map(lambda _: blank, self.model)
        return jax.eval_shape(lambda model: jnp.asarray(fn(model)), models).shape

    def _predict_at_once(self, fn: Callable[[Fitted], Numbers], tails: np.ndarray) -> Prediction:
        models, weights = self._target.each(_on_the_grid, self._case)
        rank = len(self.batch_shape)

        def summaries(models: Any, weights: Array) -> Prediction:
            values = jax.vmap(lambda model: jnp.asarray(fn(model)))(_moved(models, -1, 0))
            cores = self._target.size, 1
            cost = Cost(point=len(values))
            values = _moved(values, 0, -1)
            return for_each(_summary, (), weights, values, *tails, cores=cores, cost=cost)

        axes = len(self._output_of(fn, self.batch_shape))
        return keep_layout(layout_of(axes, (weights, rank)), summaries, models, weights)

    def predict(self, fn: Callable[[Fitted], Numbers], level: float = 0.95) -> Prediction:
        """The posterior mean of any smooth function of the model, and its central limits.

        Args:
            fn: It gets a model of the batch's shape, and its result must end in that shape.
            level: The probability between the limits.
        """
        tail, batch = (1 - confidence_level(level)) / 2, self.batch_shape
        tails, shape = np.array([tail, 1 - tail], self.data._dtype), self._output_of(fn, batch)
        if shape[len(shape) - len(batch) :] != batch:
            raise ValueError(f"fn gives the shape {shape}, which must end in the batch's, {batch}")
        values = int(np.prod(shape)) * self._target.nodes**self._target.size
        if values <= _AT_ONCE or not batch or is_traced(self):
            return self._predict_at_once(fn, tails)
        axis, step = len(shape) - len(batch), max(batch[0] * _AT_ONCE // values, 1)
        if self._output_of(fn, (1, *batch[1:]))[axis] == 1:  # it holds no array of the batch's own
            rows = np.arange(-(-batch[0] // step) * step).clip(max=batch[0] - 1).reshape(-1, step)
            parts = [self[chunk]._predict_at_once(fn, tails) for chunk in rows]
            join = lambda *chunks: np.concatenate(chunks, axis).take(range(batch[0]), axis)
            return jax.device_put(jax.tree.map(join, *parts))
        if values > _MOST_VALUES:
            raise ValueError(
                "fn holds an array with an entry for each data set, so all are done at once. "
                f"They are too many: index {batch[0] * _MOST_VALUES // values:,} at a time"
            )
        return self._predict_at_once(fn, tails)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Fitted:
        """Independent draws, as a model with the batch shape `shape + batch_shape`."""
        shape, rank = sample_shape(shape), len(self.batch_shape)
        count, seeds = int(np.prod(shape)), seeds_for(key, self.batch_shape)
        kernel: Any = Draws(rounded_width(count, small=False))
        work = self._target.nodes**self._target.size + 4 * kernel.total
        models: Fitted = self._target.each(kernel, self._case, *seeds, work=work)
        reshaped = lambda x: x[:count].reshape(shape + self.batch_shape)
        return hosted(lambda _, m: jax.tree.map(reshaped, m))(_moved(models, rank, 0))

    def _misfit(self) -> Misfit:
        graded = lambda xp, logs: xp.where(xp.isnan(logs), Status.BAD_DATA, Status.INTERIOR)
        status = hosted(graded)(self.log_evidence)
        return misfit_at(self._target.likelihood, self.data, self.model, status, 0.0)

    def check(self) -> Outcome:
        """Does `model` fit each data set? As `Fit.check`, but slower to reject."""
        return Outcome(*self._misfit()[:2])

    def __len__(self) -> int:
        return len(self.data._spread(self.batch_shape))

    def __getitem__(self, index: Any) -> Self:
        """Index the batch as an array; a string picks the data set of that label."""
        data = self.data._spread(self.batch_shape)
        where, xp = data._resolve(index)[0], jnp if is_traced(self, index) else np
        pick = lambda x: jax.device_put(xp.broadcast_to(xp.asarray(x), self.batch_shape)[where])
        own = {name: getattr(self, name) for name in ("log_evidence", "_medians", "_error")}
        fixed = {name: pick(x) if x.ndim else x for name, x in self.fixed.items()}
        return self._replace(data=data[index], fixed=fixed, **jax.tree.map(pick, own))

    def _columns(self, level: float = 0.95) -> dict[str, np.ndarray]:
        table: dict[str, Any] = {}
        for name, (lower, upper) in self.confint(level).items():
            table |= {name: self.params[name], f"{name}_lower": lower, f"{name}_upper": upper}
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
        medians = ", ".join(f"{k}={float(x):.6g}" for k, x in self.params.items() if not x.ndim)
        return f"Posterior({title}, {medians or f'batch_shape={self.batch_shape}'})"
