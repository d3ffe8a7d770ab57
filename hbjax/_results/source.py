"""A model with its uncertainty: what a fit, a posterior and a regression's rows have in common."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import confidence_level, dtype_of, is_traced
from hbjax._core.labels import Labels, labels_of
from hbjax._core.pytree import Node
from hbjax._core.types import Numbers, Pair, Shape
from hbjax._numerics.derivatives import unknown_slope
from hbjax._parametric import labelled
from hbjax._results.batched import Batched
from hbjax._results.figures import Figures, percentiles
from hbjax._results.mixing import Dependence, dependence, ends_in
from hbjax._results.prediction import Prediction, prediction_of
from hbjax._runtime import hosted
from hbjax.data import Data, WaitingTimes, form_of
from hbjax.models import CustomTrials, Model

AnyModel = TypeVar("AnyModel", bound=Model)
Fitted = TypeVar("Fitted", bound=Model, covariant=True)

# The draws, by the most data sets or values that take so many. A limit from them is off by about
# 1%, 2% and 4% of its margin.
_DRAWS = {2**4: 16_384, 2**10: 4096, 2**17: 1024}
_MOST_WHEN_TRACED = 2**10
# Each custom model may hold a table of every trial.
_CUSTOM_AT_ONCE = 128


class Source(Batched, Node, Generic[Fitted]):
    """A model for each data set, and how sure we are of it.

    A subclass gives `model`, `_limits` and `_draws`, and what `Batched` asks for. It then has
    `predict`, and every question takes it.
    """

    _basis: ClassVar[str] = "MODEL"  # the name of its forecasts' `Basis`
    _has_limits: ClassVar[bool] = True
    # Whether `_limits` needs each data set's values at that data set's place on the last axes.
    _needs_places: ClassVar[bool] = False

    @property
    def model(self) -> Fitted:
        """The best estimate of the model, for each data set."""
        raise NotImplementedError

    def _limits(self, fn: Callable[..., Array], level: float, *own: Any) -> Figures:
        """`fn(model, *own)` with limits, if each of its values depends on one data set.

        The arrays of `own` start with the batch's axes, so a large batch can be taken in parts.
        """
        raise NotImplementedError

    def _draws(self, count: int) -> Fitted:
        """So many models from the joint uncertainty of all data sets, on a new first axis."""
        raise NotImplementedError

    @property
    def _sample(self) -> Data | None:
        """The data that a forecast goes on from, if there are any."""
        return None

    def _active(self) -> Pair | None:
        """The ages of its active customers and their numbers, if it has any; on one more axis."""
        data = self._sample
        if not isinstance(data, WaitingTimes):
            return None
        return form_of(data).spread(self.batch_shape).active()

    @property
    def _dtype(self) -> np.dtype:
        return dtype_of(self.model)

    @property
    def _held(self) -> Collection[str]:
        """The parameters that were not estimated."""
        return ()

    @property
    def _labels(self) -> Labels | None:  # type: ignore[override]
        data = self._sample
        return labels_of(data) if data and data.batch_shape == self.batch_shape else None

    def _labelled(self, model: AnyModel) -> AnyModel:
        """A model of this batch's shape, which can then be indexed by the data's labels."""
        return labelled(model, self._labels, self.batch_shape) if self._labels else model

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("this is the result for one data set, not a batch")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def predict(self, fn: Callable[[Fitted], Numbers], level: float = 0.95) -> Prediction:
        """Any function of the model, with limits.

        For a fit they are the extremes of `fn` around the edge of the likelihood-ratio region,
        and can be differentiated. For a posterior they are its central quantiles, around its mean.
        A value that mixes data sets, such as a ratio of two, gets its limits from fixed draws.

        Args:
            fn: From a model of this batch's shape to an array. It must work under `vmap`.
            level: The coverage aimed at.

        Returns:
            A `Prediction` of the shape that `fn` gives.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
            >>> [round(float(x), 2) for x in fit.predict(lambda m: m.first_success().sf(12))]
            [0.38, 0.34, 0.42]
        """
        level = confidence_level(level)
        title = f"Estimates with {100 * level:g}% limits, which trust the model"
        of_model = lambda model: jnp.asarray(fn(self._labelled(model)))
        found = self._dependence(of_model)
        if found is None:
            in_place = True
        elif is_traced(found):
            in_place = ends_in(found.mixed.shape, self.batch_shape)
        else:
            in_place = not np.any(np.asarray(found.misplaced))
        figures = self._figures_of(of_model, level, found)
        if in_place:
            return prediction_of(figures, len(self.batch_shape), self._labels, title)
        return prediction_of(figures, None, None, title)

    def _dependence(self, fn: Callable[[Model], Array]) -> Dependence | None:
        """None if there is nothing to mix."""
        if not self.batch_shape or 0 in self.batch_shape:
            return None
        return dependence(lambda models: values_of_each(fn, models), self.model, self._held)

    def _figures_of(
        self, fn: Callable[[Model], Array], level: float, found: Dependence | None
    ) -> Figures:
        """By `_limits` where they hold, and by draws elsewhere."""
        if found is None:
            return self._limits(fn, level)
        joint = found.misplaced if self._needs_places else found.mixed
        shape = joint.shape
        placed = ends_in(shape, self.batch_shape)
        if self._needs_places and not placed:
            return self._by_draws(fn, level, shape)
        if not is_traced(joint) and not np.any(np.asarray(joint)):
            return self._limits(fn, level)
        if not is_traced(joint) and np.all(np.asarray(joint)):
            return self._by_draws(fn, level, shape)
        apart = self._limits(fn, level)
        # A program cannot know beforehand whether it needs draws, and they would slow every one.
        if is_traced(joint) and (placed or self._extent(shape) > _MOST_WHEN_TRACED):
            return hosted(_without_limits)(joint, apart)
        return hosted(_merged)(joint, self._by_draws(fn, level, shape), apart)

    def _extent(self, shape: Shape) -> int:
        """The size of one draw: of its models, or of its values."""
        return max(math.prod(self.batch_shape), math.prod(shape))

    def _by_draws(self, fn: Callable[[Model], Array], level: float, shape: Shape) -> Figures:
        count = next((n for most, n in _DRAWS.items() if self._extent(shape) <= most), None)
        if count is None:
            raise ValueError(
                f"fn mixes data sets, so its limits take draws, for at most {max(_DRAWS):,} data "
                "sets or values. Predict each data set's own value, and use total() or difference()"
            )
        as_float = lambda model: fn(model).astype(self._dtype)  # it may say yes or no
        values = values_of_each(as_float, lax.stop_gradient(self)._draws(count))
        return self._summary_of_draws(as_float, values, level)

    def _summary_of_draws(
        self, fn: Callable[[Model], Array], values: Array, level: float
    ) -> Figures:
        """The estimate, with the margins that the draws have about their median.

        A sum of many curved terms is biased, and its draws by as much again. Their median takes
        that second bias out.
        """

        def about(xp: ModuleType, estimate: Array, values: Array, ends: tuple) -> Figures:
            shift = estimate - xp.median(values, axis=0)
            shift = xp.where(xp.isinf(estimate), 0, shift)
            if xp is jnp:
                shift += unknown_slope(shift, jnp.ones(shift.shape, bool))
            lower = xp.maximum(ends[0] + shift, values.min(axis=0))
            upper = xp.minimum(ends[1] + shift, values.max(axis=0))
            return Figures(estimate, xp.minimum(lower, estimate), xp.maximum(upper, estimate))

        return hosted(about)(fn(self.model), values, percentiles(values, level))


def limits_of(source: Source, fn: Callable[..., Array], level: float, *own: Any) -> Figures:
    """`fn(model, *own)` with limits, if each of its values depends on one data set."""
    return source._limits(fn, level, *own)


def has_limits(source: Source) -> bool:
    """False for a model alone, whose limits are NaN."""
    return source._has_limits


def basis_name(source: Source) -> str:
    """The name of the `Basis` of its forecasts."""
    return source._basis


def sample_of(source: Source) -> Data | None:
    """The data that a forecast goes on from, if there are any."""
    return source._sample


def customers_of(source: Source) -> Pair | None:
    """The ages of its active customers and their numbers, if it has any; on one more axis."""
    return source._active()


def values_of_each(fn: Callable[..., Array], models: Model, *more: Array) -> Array:
    """`fn(model, *more)` for each entry of their first axis."""
    count = len(jax.tree.leaves(models)[0])
    if not isinstance(models, CustomTrials) or count <= _CUSTOM_AT_ONCE:
        return jax.vmap(fn)(models, *more)

    def of_block(start: int) -> Array:
        part = lambda leaf: leaf[start : start + _CUSTOM_AT_ONCE]
        some = hosted(lambda _, models: jax.tree.map(part, models))(models)
        return jax.vmap(fn)(some, *map(part, more))

    blocks = list(map(of_block, range(0, count, _CUSTOM_AT_ONCE)))
    return hosted(lambda xp, blocks: xp.concatenate(blocks))(blocks)


def _merged(xp: ModuleType, joint: Array, drawn: Figures, apart: Figures) -> Figures:
    return Figures(*(xp.where(joint, drawn[i], apart[i]) for i in range(3)))


def _without_limits(xp: ModuleType, joint: Array, apart: Figures) -> Figures:
    lower = xp.where(joint, np.nan, apart.lower)
    upper = xp.where(joint, np.nan, apart.upper)
    return apart._replace(lower=lower, upper=upper)
