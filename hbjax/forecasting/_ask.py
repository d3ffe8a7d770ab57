"""Putting one question to every data set of a source."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from jax import Array

from hbjax._core.checks import dtype_of, static_size
from hbjax._core.labels import Labelled, labels_of
from hbjax._core.types import Numbers, Output, Shape, Values
from hbjax._parametric import Condition, argument_in
from hbjax._results import (
    Figures,
    Source,
    basis_name,
    ends_in,
    has_limits,
    limits_of,
    normal_quantile,
)
from hbjax._runtime import Cost, Static, cores_after, for_each, hosted
from hbjax.data import AnyData, Form, batch_of
from hbjax.forecasting._basis import Basis, graded
from hbjax.forecasting._result import Forecast, forecast_of
from hbjax.forecasting._wording import Question

_MOST_FIGURES = 2**28  # they take 9 GiB
# Of a model's error, the share of the variance that the data sets of one batch have in common. They
# come from one business or one survey, and each may also drift by itself.
_SHARED_VARIANCE = 0.5

Kind = TypeVar("Kind", bound=Labelled)


def shared_part(model_margin: Array) -> Array:
    """The part of a model's margin that a batch has in common, shaped for `Figures.shared`."""
    return (_SHARED_VARIANCE**0.5 * model_margin)[..., None]


@dataclasses.dataclass(frozen=True)
class Asked(Generic[Kind]):
    """An *answerer*: a source that is asked for limits of some level.

    Each kind of source has a subclass, and `_sources.py` picks it.
    """

    source: Kind
    level: float

    @property
    def batch_shape(self) -> Shape:
        return self.source.batch_shape

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.source)

    @property
    def z(self) -> np.ndarray:
        """The limits lie so many standard errors out."""
        return np.asarray(normal_quantile(self.level), self.dtype)

    def argument(self, name: str, value: Numbers, condition: Callable[..., Condition]) -> Any:
        """A checked argument, in the source's float type."""
        return argument_in(self.dtype, name, value, condition)

    def before_batch(self, values: Values) -> Values:
        """The values, shaped so that each meets every data set."""
        count = values.size * math.prod(self.batch_shape)
        static_size("the number of figures", count, 0, _MOST_FIGURES, "ask for fewer at a time")
        return values.reshape(values.shape + (1,) * len(self.batch_shape))

    def answer(self, figures: Figures, horizon: Any, question: Question) -> Forecast:
        """The figures as a result, with the question's words and the source's labels."""
        # Several prices for a batch of one have taken its axis.
        rank = len(self.batch_shape) if ends_in(figures.estimate.shape, self.batch_shape) else None
        return forecast_of(figures, horizon, self.level, question, rank, labels_of(self.source))


class Observed(Asked[AnyData]):
    """Data, which answer by the default method."""

    def known_of(self, part: Any) -> Any:
        """What is known of each data set of one padded batch: the job that all questions share."""
        raise NotImplementedError

    def ask(
        self,
        kernel: Callable[..., Output],
        cost: Cost,
        *points: Values,
        static: Static = (),
        common: Any = (),
    ) -> Output:
        """`kernel(*static, what is known, *points, *common)` for each data set.

        The points broadcast against the batch, and each call gets the whole of the `common` arrays.
        """

        def of_part(part: Form, own_points: tuple) -> Output:
            known = self.known_of(part)
            cores = cores_after(len(part.batch_shape), known)
            cores += (0,) * len(own_points) + cores_after(0, common)
            return for_each(kernel, static, known, *own_points, *common, cores=cores, cost=cost)

        return batch_of(self.source).by_parts(of_part, points)


class Modelled(Asked[Source]):
    """A model with its uncertainty, which answers by `predict`'s method."""

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.source.model)

    def ask(self, fn: Callable[..., Array], *own: Any) -> Figures:
        """`fn(model, *own)`, in which each value is of one data set, as `limits_of` has it."""
        figures = limits_of(self.source, fn, self.level, *own)
        basis = int(Basis[basis_name(self.source)])
        grade = functools.partial(graded, basis=basis, has_limits=has_limits(self.source))
        return hosted(lambda _, figures: grade(figures))(figures)
