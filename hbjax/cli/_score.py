"""`hbjax score`: each active customer's chance to leave, and worth."""

from typing import Any

import numpy as np

from hbjax._core.text import Parts, amount, counted, printable
from hbjax.cli._base import fit_outlook
from hbjax.cli._input import options_of, read_with_notes
from hbjax.cli._output import Fields, advise, fields_with_limits, say, write
from hbjax.cli._request import Pricing
from hbjax.data import ledger_of
from hbjax.forecasting import findings_of, wording_of
from hbjax.tables import read_with


def run(
    file: str,
    horizon: int,
    formula: str | None,
    cycle: int | None,
    level: float,
    form: str,
    **flags: Any,
) -> None:
    pricing = Pricing.taken_from(flags)
    pricing.check(price_alone=False)
    base = read_with_notes(read_with, file, options_of(flags | {"layout": "cohorts"}))
    log = ledger_of(base).log
    if log is None:
        raise ValueError("score needs a log with a row for each customer, and this is a triangle")
    found = fit_outlook(base, formula, cycle, pricing.price)

    answers = {"chance": found.score(horizon, level)}
    if pricing.gives_values:
        answers["worth"] = found.worth(level=level, **pricing.arguments)
    chances = answers["chance"]
    figures: Fields = {}
    for name, answer in answers.items():
        figures |= fields_with_limits(name, answer)
    figures["status"] = chances.basis
    keys = {}
    if base.labels is not None:
        keys["group"] = np.array(base.labels, object)[log.group[log.is_active]]
    # The first field has the name of the file's column of ids, unless another field has that name.
    id_name = wording_of(chances).question.rows
    id_name = "id" if id_name in figures | keys else id_name
    keys = {id_name: np.array(chances.labels, object), **keys}

    def parts() -> Parts:
        columns = [[printable(name), *map(printable, values)] for name, values in keys.items()]
        for name, answer in answers.items():
            shown = wording_of(answer).shown
            for title, values in zip((name, "lower", "upper"), answer, strict=True):
                columns.append([title, *map(shown, np.asarray(values))])
        return [list(zip(*columns, strict=True))]

    write(form, keys | figures, parts)
    for name, sentences in zip(base.labels or [None], findings_of(found), strict=False):
        say(" ".join(sentences if name is None else [f"In {name}:", *sentences]))
    for basis, message in wording_of(chances).explained().items():
        say(f"{basis}: {message}")
    leavers = chances.total()
    say(
        f"Of {amount(len(chances.estimate))} active customers, {amount(leavers.estimate)} are "
        f"expected to leave within {counted(horizon, base.period)}. The limits are for each one's "
        "chance, and not for whether they leave."
    )
    if formula is not None:
        advise("Use only columns that were known when a customer joined; later ones leak the end.")
