"""Regressions in a file."""

from typing import Any

import jax
import numpy as np

from hbjax._core.extras import optional
from hbjax._likelihoods import Cells
from hbjax.inference import Link, MatrixSpec, Regression, StoredFormula
from hbjax.storage._arrays import ArrayReader, ArrayWriter, Json
from hbjax.storage._labels import read_plain, write_plain
from hbjax.storage._models import read_model, write_model

_FIGURES = ("status", "loglik", "_coefficients", "_covariance", "_size")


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


def write_regression(arrays: ArrayWriter, result: Regression) -> Json:
    # One model names the class: that of each predictor's first coefficient, mostly its intercept.
    firsts = [result._coefficients[result._part(i)][0] for i in range(len(result._designs))]
    figures = {name: getattr(result, name) for name in _FIGURES}
    return {
        "type": "Regression",
        "model": write_model(arrays, result._link.model_at(firsts)),
        "targets": list(result._link.targets),
        "designs": list(map(write_design, result._designs)),
        "ridge": result.ridge,
        "arrays": arrays.named(figures | {"loose": np.asarray(result._loose, np.int8)}),
        "rounding": arrays.named(result._errors or {}),
        "cells": arrays.named(result._cells._asdict() if result._cells else {}),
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
    return Regression._make(
        **{name: figures[name.lstrip("_")] for name in _FIGURES},
        _loose=jax.device_put(figures["loose"] != 0),
        _errors=arrays.named(entry["rounding"]) or None,
        _cells=Cells(**arrays.named(entry["cells"])) if entry["cells"] else None,
        _designs=designs,
        _link=link,
        ridge=float(entry["ridge"]),
    )
