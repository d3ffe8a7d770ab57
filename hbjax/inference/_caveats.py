"""Warnings about parameters that no amount of one sample can pin down."""

from typing import Any

import numpy as np
from jax import Array

from hbjax.data import Sequences

_REMEDY = "Its standard error and interval are rough guides. Replicates mend this: see data.pool()."


def _single(data: Any) -> bool:
    return data._marker.shape[-1] == 1


def of_trials(data: Any, fixed: dict[str, Array], params: dict[str, Array]) -> list[str]:
    # The information about w2 is a series in m**(-3 power).
    bounded = np.any(np.asarray(params.get("power", 1.0)) > 1 / 3)
    if not (isinstance(data, Sequences) and _single(data) and bounded) or fixed.keys() & {
        "w2",
        "w",
    }:
        return []
    return [
        "Note: w2 cannot be estimated consistently from one sequence, however long, because the "
        f"information about it is bounded. {_REMEDY}"
    ]


def of_species(data: Any, fixed: dict[str, Array], params: dict[str, Array]) -> list[str]:
    if not _single(data) or "w" in fixed:
        return []
    notes = []
    if "w1" not in fixed and np.any(np.asarray(params["alpha"]) > 0):
        notes.append(
            "Note: with alpha > 0, w1 cannot be estimated consistently from one sample, however "
            f"large; alpha can. {_REMEDY}"
        )
    if "w2" not in fixed:
        notes.append(
            "Note: w2 cannot be estimated consistently from one sample, because the "
            "share of missed "
            f"draws tends to a random limit. {_REMEDY}"
        )
    return notes
