"""A list with a row for each species, or each sighting: which columns count and name them."""

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._bulk import encode
from hbjax.tables._column import Column
from hbjax.tables._options import listed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table

# A column `species` with no more values than this may name the organisms that were sampled.
_ORGANISMS = 3


def _misfit(shares: Column, counts: Column) -> float:
    """How far one column is from a multiple of the other, as a part of its largest value."""
    a, b = shares.figures, counts.figures
    if len(a) != len(b) or len(a) < 3 or np.ptp(a) == 0 or b.sum() <= 0 or not 0 < a.max() <= 100:
        return np.inf
    return np.abs(a - b * a.sum() / b.sum()).max() / a.max()


def _has_decimals(column: Column) -> bool:
    written = any(isinstance(x, str) and not x.isdigit() for x in column.sample)
    return column.is_numeric and (written or (column.figures % 1 > 0).any())


def ask_for_count(table: Table, numeric: list[Column]) -> None:
    """One column of shares shows that the table is of one sample, and which column counts it."""
    shares = list(filter(_has_decimals, numeric))
    if len(shares) != 1:
        return
    count = min((c for c in numeric if c not in shares), key=lambda c: _misfit(shares[0], c))
    if _misfit(shares[0], count) < 0.01:
        raise Question(
            f"column {shares[0].label!r} holds shares of column {count.label!r}, so the other "
            "columns of numbers do not seem to be samples",
            offer("if that one counts the species", count=table.name_of(count)),
        )


def _ask_for_level(table: Table, count: Column) -> None:
    """Shares that add up to more than the whole show rows that hold others, as a genus does."""
    is_share = lambda c: _has_decimals(c) and (not c.name or c.says(known.SHARE))
    shares = next((c for c in table.free if is_share(c) and _misfit(c, count) < 0.01), None)
    if shares is None or table.all_holding("group") or table.options.by is not None:
        return
    whole = 1.01 * (100 if shares.figures.max() > 1 else 1)
    for level in table.free:
        if level.is_numeric or not level.repeats or len(level.sample) != len(shares.sample):
            continue
        codes, levels = encode(level.sample)
        rows, sums = np.bincount(codes), np.bincount(codes, shares.figures)
        has_root = ((rows == 1) & (sums > sums.max() / 2)).any()
        if has_root and sums.max() <= whole < sums.sum():
            longest = levels[len(rows) - 1 - rows[::-1].argmax()]  # of equals, the later is finer
            raise Question(
                f"the shares in column {shares.label!r} add up to more than all, so some rows "
                "count others again",
                offer(
                    "to keep the level with most rows", where=f"{table.name_of(level)}={longest}"
                ),
            )


def _repeats_in_a_sample(table: Table, column: Column) -> bool:
    by = table.holding("group")
    if by is None or len(by.sample) != len(column.sample):
        return column.repeats
    return len(set(zip(by.sample, column.sample, strict=True))) < len(column.sample)


def _ask_for_species(table: Table, problem: str, candidates: list[Column]) -> Question:
    named = [c for c in candidates if not c.says(known.GROUP | known.PLACES)] or candidates
    offers = [offer("if it names the species", value=table.name_of(c)) for c in named[:4]]
    if table.holding("species") is None:
        offers.append(offer("if each row is another", ignore=list(map(table.name_of, candidates))))
    return Question(problem, *offers)


def find_species(table: Table, count: Column | None) -> None:
    """Without a column of species, each row with a count is a species of its own."""
    table.row = "one species in one sample" if count else "one individual"
    given = table.holding("species")
    species = given or table.named("species", known.SPECIES)
    if not table.all_holding("group"):
        table.named("group", known.GROUP, lambda c: c.repeats or c.key == "group")
    if count:
        _ask_for_level(table, count)
    if count is None and species is None:
        given = table.only("value", "species", table.free)
    if given:
        return
    texts = [c for c in table.free if not c.is_numeric and not c.is_date and c.sample]
    names = [c for c in texts if not roles.is_identifier(c) and len(set(c.sample)) > 1]
    if species:
        kinds = len(set(species.sample))
        finer = [c for c in names if len(set(c.sample)) > (1 if kinds == 1 else 3 * kinds)]
        if finer and kinds <= _ORGANISMS and _repeats_in_a_sample(table, species):
            problem = (
                f"column {species.label!r} has only {listed(list(dict.fromkeys(species.sample)))}"
            )
            raise _ask_for_species(table, problem, [*finer[:3], species])
        return
    distinct = [c for c in texts if not c.has_blanks and not _repeats_in_a_sample(table, c)]
    numbered = any(roles.is_identifier(c) and not c.repeats for c in table.free)
    repeating = f"the values of {listed([column.label for column in names])} repeat"
    if names and not distinct and not numbered:
        problem = f"is each row another species, though {repeating}?"
        raise _ask_for_species(table, problem, names)
    if names and not set(distinct) & set(names):
        table.options.warn(
            f"Each row was taken as a species of its own, though {repeating}. If one of "
            "those names the species, pass it as --value."
        )
    if len(distinct) == 1:
        table.assign(distinct[0], "species")
