"""The new rows that a `Regression` is asked about: their matrices, predictors, ages and labels."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.frames import column_of, is_frame
from hbjax._core.labels import Labels
from hbjax._core.types import Numbers
from hbjax._numerics.elementary import epsilon, product
from hbjax._numerics.margins import safe_divide, safe_sqrt
from hbjax._parametric import argument_in, whole
from hbjax.inference.regression._design import Covariates, MatrixSpec
from hbjax.inference.regression._link import Link

# With more rounding error than this, a figure is given as NaN.
_MOST_PREDICTOR_ERROR = 1e-3
_MOST_VARIANCE_ERROR = 0.01  # as a share of the predictor's variance


def matrices_of(
    link: Link,
    designs: tuple[MatrixSpec, ...],
    rows: Covariates,
    dispersion: Covariates | None,
    on: Mapping[str, Covariates] | None,
) -> list[np.ndarray]:
    """Each predictor's design matrix, from the arguments of `Regression.at`."""
    _, *arguments = link.arguments(rows, dispersion, on).values()
    matrices = [designs[0].matrix(rows)]
    count = len(matrices[0])
    for design, given in zip(designs[1:], arguments, strict=True):
        if design.constant and given is not None:
            raise ValueError(
                f"the fit had no covariates for {design.argument}, so new rows take none. To "
                "set the level of the limits, write level="
            )
        if design.constant:
            matrices.append(np.ones((count, 1)))
            continue
        from_the_frame = given is None and (design.spec is not None or design.named)
        matrix = design.matrix(rows if from_the_frame else given)
        if len(matrix) != count:
            raise ValueError(
                f"there are {count:,} new rows of covariates, but "
                f"{len(matrix):,} of {design.argument}"
            )
        matrices.append(matrix)
    return matrices


def ages_of(age: Numbers | str, rows: Covariates, predictors: Array) -> Array:
    """The argument `age`, checked, with an entry for each row."""
    if isinstance(age, str) and not is_frame(rows):
        raise TypeError("a column name for age needs rows that are a frame")
    given = column_of(rows, age) if isinstance(age, str) else age
    ages = argument_in(predictors.dtype, "age", given, whole)
    if ages.shape not in ((), predictors.shape[:1]):
        raise ValueError(f"age has shape {ages.shape}, but there are {len(predictors):,} rows")
    return namespace(ages).broadcast_to(ages, predictors.shape[:1])


def labels_of(rows: Any) -> Labels | None:
    """The index of a pandas frame, unless it is 0, 1, 2, ..."""
    if not (hasattr(rows, "columns") and hasattr(rows, "index")):
        return None
    labels = rows.index.tolist()
    return None if labels == list(range(len(labels))) else tuple(labels)


def root_of(cov: Any) -> Any:
    """R with R R' = cov. It is taken of the correlations, since the scales may be far apart."""
    xp = namespace(cov)
    stderrs = safe_sqrt(xp.diagonal(cov))
    correlations = xp.nan_to_num(safe_divide(cov, xp.outer(stderrs, stderrs)))
    variances, axes = xp.linalg.eigh(correlations)
    return stderrs[:, None] * axes * safe_sqrt(variances)[None]


def traced_predictors(
    matrices: list[np.ndarray], parts: list[slice], coefficients: Array, cov: Array
) -> list[Array]:
    """The predictors and their loadings under a trace, where float64 may not be at hand.

    `parts` says which coefficients belong to each matrix. A row gets NaN where its terms cancel
    so far that rounding would decide the result.
    """
    root = root_of(cov)
    eps = epsilon(coefficients)
    predictors = []
    loadings = []
    for matrix, part in zip(matrices, parts, strict=True):
        x = jnp.asarray(matrix, coefficients.dtype)
        # Rounding puts a sum off by about eps times the sum of the sizes of its terms.
        predictor_error = eps * product(abs(x), abs(coefficients[part]))
        is_noise = predictor_error > _MOST_PREDICTOR_ERROR
        predictors.append(jnp.where(is_noise, np.nan, product(x, coefficients[part])))

        loading = product(x, root[part])
        variance_error = eps * jnp.sum(product(abs(x), abs(cov[part, part])) * abs(x), axis=1)
        is_noise = variance_error > _MOST_VARIANCE_ERROR * jnp.sum(loading**2, axis=1)
        loadings.append(jnp.where(is_noise[:, None], np.nan, loading))
    return [jnp.stack(predictors, axis=1), jnp.stack(loadings, axis=1)]
