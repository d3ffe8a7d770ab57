"""`hbjax regress`: waiting times with covariates."""

import functools
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._core.text import report_of
from hbjax._core.types import Names
from hbjax.cli._input import options_of, read_with_notes
from hbjax.cli._output import advise, write
from hbjax.inference import DOT, coefficient_table, regress
from hbjax.models import HarmonicTrials, PowerTrials, WeibullTrials
from hbjax.tables import read_regression

_MODELS = {"harmonic": HarmonicTrials, "power": PowerTrials, "weibull": WeibullTrials}


def _formulas_by_name(pairs: Names) -> dict[str, str]:
    """The argument `on`, from the flags --on."""
    formulas = {}
    for pair in pairs:
        name, _, formula = (side.strip() for side in pair.partition("="))
        if not formula or name in formulas:
            raise ValueError(f"--on is {pair!r}, but must be a new name and a formula: shape=plan")
        formulas[name] = formula
    return formulas


def run(
    file: str,
    formula: str,
    dispersion: str | None,
    model: str,
    on: Names,
    ridge: float,
    form: str,
    **flags: Any,
) -> None:
    optional("formulaic", "formula")  # if it is missing, fail before any work
    # As in R, a formula may name the column of the times before a "~".
    time, _, formula = (side.strip() for side in formula.rpartition("~"))
    if time and flags["time"] not in (None, time):
        raise ValueError(
            f"the formula has {time!r} for the times, and --time has {flags['time']!r}"
        )
    others = _formulas_by_name(on)
    formulas = [formula, dispersion or "", *others.values()]
    if any(map(DOT.search, formulas)):
        raise ValueError("in a file, '.' would take ids and dates too; name the covariates")
    options = options_of(flags | {"layout": "times", "time": time.strip("`") or flags["time"]})
    reader = functools.partial(read_regression, formulas=formulas)
    subjects, covariates = read_with_notes(reader, file, options)
    frame = optional("pandas", "formula").DataFrame(covariates, range(len(subjects["times"])))
    how: Any = {"dispersion": dispersion, "model": _MODELS[model], "on": others, "ridge": ridge}
    result = regress(covariates=formula, data=frame, **subjects, **how)  # type: ignore[arg-type]
    title, table, criteria, *notes = report_of(result)
    figures = {"term": np.array(list(result.params), object), **coefficient_table(result, 0.95)}
    write(form, figures, lambda: [title, table, criteria])
    for note in notes:
        advise(str(note))
