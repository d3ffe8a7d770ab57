"""`hbjax forecast cohorts`: the forecast of a customer base on its calendar."""

from pathlib import Path
from typing import Any

from hbjax import plot
from hbjax.cli._base_forecast import BaseForecast, sign_ups
from hbjax.cli._input import options_of, read_with_notes
from hbjax.cli._output import advise, progress_console, say, write
from hbjax.cli._picture import new_figure, save
from hbjax.cli._report import write_report
from hbjax.cli._request import Request
from hbjax.data import Cohorts, ledger_of
from hbjax.forecasting import Outlook, outlook, wording_of
from hbjax.inference import DOT
from hbjax.tables import read_with


def fit_outlook(base: Cohorts, formula: str | None, cycle: int | None, price: Any) -> Outlook:
    """The outlook of a base, if its file has the columns that the flags need."""
    if ledger_of(base).log is None and (formula is not None or isinstance(price, str)):
        flag = "--formula" if formula is not None else f"--price {price!r}"
        raise ValueError(f"{flag} needs a log with a row for each customer, and this is a triangle")
    if formula is not None and DOT.search(formula):
        raise ValueError("in a file, '.' would take names and dates too; name the covariates")
    with progress_console().status("Fitting"):
        return outlook(base, formula, cycle=cycle)


def _check(request: Request, file: str) -> None:
    request.pricing.check(price_alone=True)
    if request.shrink:
        raise ValueError("--shrink does not apply to the layout `cohorts`, which always does so")
    if request.against is not None and not request.pricing.gives_values:
        raise ValueError("--against compares a new customer's value; pass --price and --discount")
    for path in filter(None, (request.report, request.plot)):
        if Path(path).exists() and Path(file).exists() and Path(path).samefile(file):
            raise ValueError(f"{path} is the file to be read, and would be overwritten")


def _draw(path: str, found: BaseForecast) -> None:
    figure = new_figure(14, 4.5)
    left, right = figure.subplots(1, 2)
    request = found.request
    plot.subscribers(found.outlook, request.horizon, left, new=found.new, level=request.level)
    plot.cohorts(found.base, right)
    save(figure, path)


def run(file: str, form: str, **flags: Any) -> None:
    request = Request.taken_from(flags)
    _check(request, file)
    options = options_of(flags)
    base = read_with_notes(read_with, file, options)
    request.require_group(base.labels)
    new = sign_ups(request.new, base.labels, request.horizon)
    source = fit_outlook(base, request.formula, request.cycle, request.pricing.price)
    with progress_console().status("Forecasting"):
        found = BaseForecast.of(request, base, source, new)

    write(form, found.fields(), found.parts)
    if form != "table":  # a table has these notes in its opening sentences
        for note in wording_of(found.by_date["subscribers"]).question.notes:
            advise(note)
    for caveat in found.caveats():
        advise(caveat)
    if request.plot:
        _draw(request.plot, found)
    if request.report:
        write_report(Path(request.report), found, file, options)
        say(f"The report is in {request.report}.")
