"""Regressions in a file."""

from typing import Any

import jax
import numpy as np

from hbjax._core.extras import optional
from hbjax._likelihoods import Cells
from hbjax.inference import (
    Link,
    MatrixSpec,
    Regression,
    RegressionContents,
    StoredFormula,
    regression_contents,
    regression_with,
)
from hbjax.storage._arrays import ArrayReader, ArrayWriter, Json
from hbjax.storage._labels import read_plain, write_plain
from hbjax.storage._models import read_model, write_model

_FIGURES = ("status", "loglik", "coefficients", "covariance", "size")


def write_design(design: MatrixSpec) -> Json:
    entry: Json = {name: getattr(design, name) for name in ("argument", "named", "constant")}
    entry |= {"names": list(design.names), "rowwise": design.rowwise}
    if design.spec is None:
        return entry
    formula = StoredFormula.of(design.spec)
    described = lambda kind: [list(kind.categories), bool(kind.ordered)]
    kinds = {name: design.column_kinds.get(name) for name in formula.columns()}
    columns = {name: None if kind is None else described(kind) for name, kind in kinds.items()}
    return entry | {
        "terms": formula.terms,
        "transforms": write_plain(formula.transforms),
        "factors": write_plain(formula.factors),
        "columns": write_plain(columns),
    }


def read_design(entry: Json) -> MatrixSpec:
    fields = {name: entry[name] for name in ("argument", "named", "constant", "rowwise")}
    design = MatrixSpec(names=tuple(entry["names"]), **fields)
    if "terms" not in entry:
        return design
    formula = StoredFormula(
        entry["terms"], *map(read_plain, (entry["transforms"], entry["factors"]))
    )
    categorical = optional("pandas", "formula").CategoricalDtype
    kinds = {
        name: kind and categorical(*kind) for name, kind in read_plain(entry["columns"]).items()
    }
    return design._replace(spec=formula.spec(), kinds=kinds, required=formula.columns())


def write_regression(arrays: ArrayWriter, regression: Regression) -> Json:
    result = regression_contents(regression)
    # One model names the class: that of each predictor's first coefficient, mostly its intercept.
    starts = np.cumsum([0, *(len(design.names) for design in result.designs[:-1])])
    firsts = [result.coefficients[start] for start in starts.tolist()]
    figures = {name: getattr(result, name) for name in _FIGURES}
    return {
        "type": "Regression",
        "model": write_model(arrays, result.link.model_at(firsts)),
        "targets": list(result.link.targets),
        "designs": list(map(write_design, result.designs)),
        "ridge": result.ridge,
        "arrays": arrays.named(figures | {"loose": np.asarray(result.loose, np.int8)}),
        "rounding": arrays.named(result.errors or {}),
        "cells": arrays.named(result.cells._asdict() if result.cells else {}),
    }


def read_regression(arrays: ArrayReader, entry: Json) -> Regression:
    link = Link.of(type(read_model(arrays, entry["model"])), entry["targets"])
    designs = tuple(map(read_design, entry["designs"]))
    figures: dict[str, Any] = arrays.named(entry["arrays"])
    count = sum(len(design.names) for design in designs)
    if list(link.targets) != entry["targets"] or len(designs) != len(link.targets):
        raise ValueError("its predictors are not those of its model")
    if figures["coefficients"].shape != (count,) or figures["covariance"].shape != (count, count):
        raise ValueError("its coefficients are not those of its columns")
    contents = RegressionContents(
        **{name: figures[name] for name in _FIGURES},
        loose=jax.device_put(figures["loose"] != 0),
        errors=arrays.named(entry["rounding"]) or None,
        cells=Cells(**arrays.named(entry["cells"])) if entry["cells"] else None,
        designs=designs,
        link=link,
        ridge=float(entry["ridge"]),
    )
    return regression_with(contents)
