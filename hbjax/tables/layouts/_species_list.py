"""A list with a row for each species, or each sighting: which columns count and name them."""

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._codes import encode
from hbjax.tables._column import Column, has_fractions
from hbjax.tables._column_set import labels_of
from hbjax.tables._options import listed
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table

# A column `species` with no more values than this may name the organisms that were sampled.
_FEW_ORGANISMS = 3
# Rounded shares may be off by this part of their scale.
_ROUNDING = 0.01


def _misfit(shares: Column, counts: Column) -> float:
    """How far `shares` is from a multiple of `counts`, as a part of the largest share.

    It is infinite if the two cannot be compared, or if the first cannot be shares.
    """
    given = shares.sample_numbers
    numbers = counts.sample_numbers
    if len(given) != len(numbers) or len(given) < 3 or numbers.sum() <= 0:
        return np.inf
    if np.ptp(given) == 0 or not 0 < given.max() <= 100:
        return np.inf
    expected = numbers * given.sum() / numbers.sum()
    return np.abs(given - expected).max() / given.max()


def _has_decimals(column: Column) -> bool:
    """Whether a column of numbers has fractions, or is written with more than digits (5.0, 5%)."""
    is_written_so = any(isinstance(cell, str) and not cell.isdigit() for cell in column.sample)
    return column.is_numeric and (is_written_so or has_fractions(column.sample_numbers))


def ask_for_count(table: Table, numeric: list[Column]) -> None:
    """Ask for --count if one of several columns of numbers holds the shares of another.

    That shows the table to be of one sample, and which column counts it.
    """
    with_decimals = list(filter(_has_decimals, numeric))
    if len(with_decimals) != 1:
        return
    shares = with_decimals[0]
    others = [column for column in numeric if column is not shares]
    count = min(others, key=lambda column: _misfit(shares, column))
    if _misfit(shares, count) < _ROUNDING:
        raise AmbiguousInput(
            f"column {shares.label!r} holds shares of column {count.label!r}, so the other "
            "columns of numbers do not seem to be samples",
            offer("if that one counts the species", count=table.name_of(count)),
        )


def _shares_of(table: Table, count: Column) -> Column | None:
    """The first unassigned column that gives the counts again as shares."""
    for column in table.unassigned:
        may_be_shares = not column.name or column.name_has(vocabulary.SHARE)
        if may_be_shares and _has_decimals(column) and _misfit(column, count) < _ROUNDING:
            return column
    return None


def _ask_for_level(table: Table, count: Column) -> None:
    """Ask for one taxonomic level, if some rows count others again, as a genus does its species.

        percent  reads  rank  name
          100.0   1000  D     Bacteria
           60.0    600  S     E. coli
           40.0    400  S     B. subtilis

    The shares then add up to more than the whole, but not within any one level.
    """
    shares = _shares_of(table, count)
    if shares is None or table.columns_for("group") or table.options.by is not None:
        return
    whole = (1 + _ROUNDING) * (100 if shares.sample_numbers.max() > 1 else 1)
    for column in table.unassigned:
        if column.is_numeric or not column.repeats or len(column.sample) != len(shares.sample):
            continue
        codes, levels = encode(column.sample)
        n_rows = np.bincount(codes)
        sums = np.bincount(codes, shares.sample_numbers)
        # Samples would add up so too, but only a tree has a level of one row that holds most.
        has_root = ((n_rows == 1) & (sums > sums.max() / 2)).any()
        if has_root and sums.max() <= whole < sums.sum():
            longest = np.flatnonzero(n_rows == n_rows.max())[-1]  # of equals, the later is finer
            choice = f"{table.name_of(column)}={levels[longest]}"
            raise AmbiguousInput(
                f"the shares in column {shares.label!r} add up to more than all, so some rows "
                "count others again",
                offer("to keep the level with most rows", where=choice),
            )


def _repeats_within_group(table: Table, column: Column) -> bool:
    """Whether some value of a column occurs twice in one sample."""
    by = table.column_for("group")
    if by is None or len(by.sample) != len(column.sample):
        return column.repeats
    return len(set(zip(by.sample, column.sample, strict=True))) < len(column.sample)


def _species_question(table: Table, problem: str, candidates: list[Column]) -> AmbiguousInput:
    """The question which of the candidates names the species."""
    not_places = [c for c in candidates if not c.name_has(vocabulary.GROUP | vocabulary.PLACES)]
    likely = (not_places or candidates)[:4]
    offers = [offer("if it names the species", value=table.name_of(column)) for column in likely]
    if table.column_for("species") is None:
        offers.append(offer("if each row is another", ignore=list(map(table.name_of, candidates))))
    return AmbiguousInput(problem, *offers)


def _ask_about_finer_names(table: Table, species: Column, names: list[Column]) -> None:
    """Ask if "species" holds only such as "human" and "mouse", beside a column of finer names."""
    kinds = species.n_values
    threshold = 1 if kinds == 1 else 3 * kinds
    finer = [column for column in names if column.n_values > threshold]
    if finer and kinds <= _FEW_ORGANISMS and _repeats_within_group(table, species):
        values = listed(list(dict.fromkeys(species.sample)))
        problem = f"column {species.label!r} has only {values}"
        raise _species_question(table, problem, [*finer[:3], species])


def _find_unnamed_species(table: Table, texts: list[Column], names: list[Column]) -> None:
    """Take each row as a species, which the one column of distinct `texts` may name.

    If instead the `names` repeat, the rows may be sightings of those, so that is asked or said.
    """
    distinct = [c for c in texts if not c.has_blanks and not _repeats_within_group(table, c)]
    has_ids = any(roles.is_identifier(c) and not c.repeats for c in table.unassigned)
    if names and not set(distinct) & set(names):
        repeating = f"the values of {labels_of(names)} repeat"
        if not distinct and not has_ids:
            raise _species_question(
                table, f"is each row another species, though {repeating}?", names
            )
        table.options.warn(
            f"Each row was taken as a species of its own, though {repeating}. If one of "
            "those names the species, pass it as --value."
        )
    if len(distinct) == 1:
        table.assign(distinct[0], "species")


def find_species(table: Table, count: Column | None) -> None:
    """Assign a list's species and samples. With no such names, each count is another species."""
    table.row_meaning = "one species in one sample" if count else "one individual"
    given = table.column_for("species")
    species = given or table.assign_by_name("species", vocabulary.SPECIES)
    if not table.columns_for("group"):
        table.assign_by_name("group", vocabulary.GROUP, lambda c: c.repeats or c.key == "group")
    if count:
        _ask_for_level(table, count)
    elif species is None:
        table.assign_or_ask("value", "species", table.unassigned)
        return
    if given:
        return
    texts = [c for c in table.unassigned if not c.is_numeric and not c.is_date and c.sample]
    names = [c for c in texts if not roles.is_identifier(c) and c.n_values > 1]
    if species:
        _ask_about_finer_names(table, species, names)
    else:
        _find_unnamed_species(table, texts, names)
