"""The models that a regression gives some rows, as a source that questions can be asked of."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self

import numpy as np
from jax import Array

from hbjax._core.labels import Labels, row_names
from hbjax._core.text import Parts, number
from hbjax._core.types import Pair, Shape
from hbjax._numerics.elementary import contraction
from hbjax._numerics.margins import safe_divide, safe_sqrt
from hbjax._parametric import space_of
from hbjax._results import (
    MOST_LISTED,
    Figures,
    Selection,
    Source,
    ends_in,
    normal_quantile,
    quantile_table,
    values_of_each,
)
from hbjax._runtime import for_each, hosted
from hbjax.inference.regression._link import Link
from hbjax.models import Trials


class RegressionRows(Source[Trials]):
    """The models of some rows, as `Regression.at` returns them. They share their coefficients.

    A row's predictors have a confidence region, the Wald ellipsoid. The limits of any figure are
    its least and its greatest value on the surface of that ellipsoid.
    """

    _leaves = ("_predictors", "_loadings", "_ages")
    _static = ("_link", "_row_labels")
    _predictors: Array  # batch + (predictors,)
    # batch + (predictors, coefficients): the predictors' errors are these times standard normals.
    _loadings: Array
    _ages: Array | None  # the periods that each row has completed, if the rows are customers
    _link: Link
    _row_labels: Labels | None

    @property
    def batch_shape(self) -> Shape:
        """The number of rows, as a shape."""
        return self._predictors.shape[:-1]

    @property
    def _labels(self) -> Labels | None:  # type: ignore[override]
        return self._row_labels

    @property
    def _dtype(self) -> np.dtype:
        return self._predictors.dtype

    @property
    def model(self) -> Trials:
        """The model of each row."""
        return models_at(self._link, self._predictors)

    def _active(self) -> Pair | None:
        """The ages of the active customers, and their numbers: each row is one customer."""
        if self._ages is None:
            return None
        return hosted(lambda xp, ages: (ages[..., None], xp.ones_like(ages)[..., None]))(self._ages)

    def _limits(self, fn: Callable[..., Array], level: float, *own: Any) -> Figures:
        of_model = lambda model: fn(model, *own)
        sphere = _sphere(len(self._link.targets)).astype(self._dtype)
        root, axes = hosted(_orthonormalised)(self._loadings)

        def on_the_ellipsoid(xp: ModuleType, centre: Array, root: Array) -> Array:
            # centre + z root u, for the normal quantile z and each point u of the unit sphere
            steps = contraction("...ij,pj->p...i", root, normal_quantile(level) * sphere)
            return centre[None] + steps

        def extremes(xp: ModuleType, estimate: Array, values: Array, axes: Array) -> Figures:
            lower = xp.minimum(values.min(axis=0), estimate)
            upper = xp.maximum(values.max(axis=0), estimate)
            if not ends_in(estimate.shape, self.batch_shape):
                return Figures(estimate, lower, upper)
            # Totals and differences of rows must know which errors the rows share. So find the
            # direction in which each value rises on the sphere, and take it to the coefficients.
            changes = xp.nan_to_num(values - estimate[None], posinf=0, neginf=0)
            direction = _unit_vectors(xp, contraction("p...,pk->...k", changes, sphere))
            half_width = xp.nan_to_num(upper - lower, posinf=0)[..., None] / 2
            axes = axes.reshape((1,) * (direction.ndim + 1 - axes.ndim) + axes.shape)
            shared = contraction("...k,...kc->...c", half_width * direction, axes)
            return Figures(estimate, lower, upper, shared=shared)

        around = models_at(self._link, hosted(on_the_ellipsoid)(self._predictors, root))
        return hosted(extremes)(of_model(self.model), values_of_each(of_model, around), axes)

    def _draws(self, count: int) -> Trials:
        """Models under `count` draws of the coefficients. All rows get the same draws."""
        normals = np.random.default_rng(0).standard_normal((self._loadings.shape[-1], count))

        def drawn(xp: ModuleType, centre: Array, loadings: Array) -> Array:
            errors = contraction("...kc,cp->p...k", loadings, normals.astype(loadings.dtype))
            return centre[None] + errors

        return models_at(self._link, hosted(drawn)(self._predictors, self._loadings))

    def _picked(self, selection: Selection) -> Self:
        leaves = selection.of({name: getattr(self, name) for name in self._leaves})
        return self._replace(**leaves, _row_labels=selection.labels)

    def _columns(self) -> dict[str, np.ndarray]:
        model = self.model
        columns = {name: np.ravel(getattr(model, name)) for name in space_of(model).names}
        return columns if self._ages is None else {"age": np.ravel(self._ages), **columns}

    def _parts(self) -> Parts:
        size = math.prod(self.batch_shape)
        columns = self._columns()
        title = f"{self._link.model.__name__} of a regression's rows"
        if size > MOST_LISTED:
            return [title, quantile_table(f"of {size:,} rows", columns)]
        names = row_names(self) if self.batch_shape else [""]
        cells = ([name, *map(number, values)] for name, values in columns.items())
        return [title, list(zip(["", *names], *cells, strict=True))]


def _model_at(link: Link, predictors: Array) -> Trials:
    return link.model_at(list(predictors))


def models_at(link: Link, predictors: Array) -> Trials:
    """A batch of models, from predictors on the last axis."""
    return for_each(_model_at, (link,), None, predictors, cores=(1,))


def _unit_vectors(xp: ModuleType, vectors: Array) -> Array:
    """The vectors of the last axis, each divided by its length."""
    lengths = safe_sqrt(xp.sum(vectors**2, axis=-1, keepdims=True))
    return safe_divide(vectors, lengths)


def _orthonormalised(xp: ModuleType, loadings: Array) -> Pair:
    """A triangular root and orthonormal axes whose product is `loadings`, by Gram-Schmidt."""
    axes: list[Array] = []
    for rest in xp.moveaxis(loadings, -2, 0):
        for axis in axes:
            rest = rest - xp.sum(rest * axis, axis=-1, keepdims=True) * axis
        axes.append(_unit_vectors(xp, rest))
    stacked = xp.stack(axes, axis=-2)
    return contraction("...ic,...jc->...ij", loadings, stacked), stacked


@functools.cache
def _sphere(dimensions: int) -> np.ndarray:
    """Points around the unit sphere, whose mean is 0 and which favour no direction.

    They miss the extreme of a linear function by at most 0.12% of its margin in two dimensions,
    1% in three, and a few percent in more.
    """
    if dimensions == 1:
        return np.linspace(-1, 1, 9)[:, None]
    if dimensions == 2:
        angles = 2 * np.pi * np.arange(64) / 64
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    if dimensions == 3:  # Fibonacci's spiral, over one hemisphere
        height = (np.arange(256) + 0.5) / 256
        golden_angle = np.pi * (3 - 5**0.5)
        angles = golden_angle * np.arange(256)
        radius = np.sqrt(1 - height**2)
        half = np.stack([radius * np.cos(angles), radius * np.sin(angles), height], axis=1)
    else:  # random rotations of the axes
        shape = 2048 // dimensions, dimensions, dimensions
        rotations = np.linalg.qr(np.random.default_rng(0).standard_normal(shape))[0]
        half = rotations.reshape(-1, dimensions)
    return np.concatenate([half, -half])
