"""`hbjax regress`: waiting times with covariates."""

import functools
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax.cli._input import options_of, read_aloud
from hbjax.cli._output import advise, write
from hbjax.inference import regress
from hbjax.tables import read_regression


def run(
    file: str, formula: str, dispersion: str | None, ridge: float, form: str, **flags: Any
) -> None:
    optional("formulaic", "formula")
    time, _, formula = (side.strip() for side in formula.rpartition("~"))
    if time and flags["time"] not in (None, time):
        raise ValueError(
            f"the formula has {time!r} for the times, and --time has {flags['time']!r}"
        )
    options = options_of(flags | {"layout": "times", "time": time.strip("`") or flags["time"]})
    reader = functools.partial(read_regression, formulas=[formula, dispersion or ""])
    subjects, covariates = read_aloud(reader, file, options)
    frame = optional("pandas", "formula").DataFrame(covariates, range(len(subjects["times"])))
    times = subjects.pop("times")
    result = regress(times, formula, dispersion=dispersion, ridge=ridge, data=frame, **subjects)  # type: ignore[arg-type]
    title, table, criteria, *notes = result._parts()
    figures = {"term": np.array(list(result.params), object), **result._table(0.95)}
    write(form, figures, lambda: [title, table, criteria])
    for note in notes:
        advise(str(note))
