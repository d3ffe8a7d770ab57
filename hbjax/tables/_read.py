"""`hb.read`, with the reference for all of its options."""

from __future__ import annotations

import datetime
import logging
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from hbjax.tables._options import Name, Names, Options
from hbjax.tables._pipeline import read_with

Choices: TypeAlias = str | Sequence[str] | None
Codes: TypeAlias = str | float | Sequence[str | float]
Date: TypeAlias = str | datetime.date | np.datetime64
Days: TypeAlias = float | str | datetime.timedelta | np.timedelta64


def read(
    path: Any,
    layout: str,
    *,
    sheet: Name = None,
    skip: int = 0,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    transpose: bool = False,
    where: Choices = None,
    ignore: Names = (),
    missing: Codes = (),
    ignore_case: bool = False,
    dates: str | None = None,
    by: Names = None,
    pool: bool = False,
    value: Name = None,
    count: Name = None,
    time: Name = None,
    first: int | None = None,
    period: str | None = None,
    event: Name = None,
    censored: Name = None,
    entry: Name = None,
    observed: Name = None,
    start: Name = None,
    end: Name = None,
    until: Date | None = None,
    id: Name = None,
    grace: Days | None = None,
    still_active: bool = False,
    size: float | str | None = None,
    unit: str | None = None,
    ranges: str | None = None,
    ignore_returns: bool = False,
    lower: bool = False,
    split: str | None = None,
    merge: bool = False,
    filtered: bool | None = None,
    units: float | str | None = None,
    ordered: bool = False,
) -> Any:
    """Read a file or a data frame into data that can be fitted or forecast.

    It needs the extra `cli`. Most files need no options: the format, the header and the roles of
    the columns are detected. How the file was read goes to the logger "hbjax" at the level INFO,
    and whatever changes its meaning is a warning too. `hb.inspect` shows the whole reading.

    The options are the command's flags, and messages name them so: `--ignore-case` is
    `ignore_case=True`. A column is given by its name, or by its position from 1. Each option below
    ends with the layouts that take it, where "all tables" is every layout but `text`.

    Args:
        path: A path or an open binary file, of delimited text, a spreadsheet, Parquet or BIOM; a
            frame of pandas, Polars or pyarrow; or a sparse matrix of SciPy, of samples by species.
        layout: What the file holds.

            - `"times"`: a row for each subject, with its waiting time or its start and end dates.
            - `"counts"`: events by period.
            - `"survivors"`: a survival curve, or a cohort triangle.
            - `"cohorts"`: a log of start and end dates, or a cohort triangle, on its calendar.
            - `"sequence"`: a row for each trial, with its outcome.
            - `"records"`: a series of values, in which to find the records.
            - `"abundances"`: a count for each species, or a table of sites and species.
            - `"incidences"`: the species that are present in each plot, trap or genome.
            - `"spectrum"`: how many species have each abundance.
            - `"text"`: plain text, whose words are the species.
        sheet: The sheet of a workbook, by name or position. By default it is the first visible one
            with data. For all tables.
        skip: The number of rows to pass over at the top. For all tables.
        header: The number of the row that names the columns, or 0 for none. It also picks one of
            several tables in a file. For all tables.
        delimiter: One character, or "tab", "space", "spaces" (two or more) or "none". For all
            tables.
        decimal: The decimal mark, "." or ",". For all tables.
        encoding: The encoding of a text file, such as "cp1250". For all layouts.
        transpose: Swap rows and columns, so that periods run across, or species down. For all
            tables.
        where: Keep only the rows with these values, as in `"plan=basic,pro"`. All of a list of such
            conditions must hold. For all tables.
        ignore: The columns to leave out. "none" says that every column and data set is what it
            seems. For all tables.
        missing: A code for a missing value, such as -99.9, or a list of them. "none" says that
            every cell is what it seems. For all tables.
        ignore_case: Take labels that differ only in case or spacing as one. For all tables.
        dates: The order in a date such as 01/02/25: "day-first", "month-first" or "year-first". For
            `times`, `counts`, `survivors`, `cohorts`, `sequence` and `records`.
        by: The column or columns whose groups each become a data set. For all tables.
        pool: Take all the data sets as one, so that they share their parameters. For `times`,
            `counts`, `survivors`, `sequence`, `records`, `abundances`, `spectrum` and `text`.
        value: The main column: the times, the events or survivors, the outcomes, the series, the
            species, or a spectrum's abundances. Of records, "all" takes each column as a series.
            For all tables.
        count: The column of counts, or of the number of subjects that each row stands for. For all
            tables.
        time: The column of times or periods, or of a spectrum's abundances. For `times`, `counts`,
            `survivors`, `cohorts`, `sequence`, `records` and `spectrum`.
        first: The number that the file gives the first trial, if that is not 1. For `times`,
            `counts`, `survivors`, `cohorts` and `sequence`.
        period: What dates and durations are counted in: "day", "week", "month", "quarter" or
            "year". A log is in months by default. For `times`, `counts`, `survivors` and `cohorts`.
        event: The column that says yes where the event happened, or its values that mean so, as in
            `"status=cancelled,expired"`. For `times`, `counts` and `cohorts`.
        censored: The column that says yes where the subject was still waiting, or its values that
            mean so, as in `"status=active"`. Beside events by period, it may count those who
            withdrew. For `times`, `counts` and `cohorts`.
        entry: The column of the times after which the subjects came under observation. For `times`.
        observed: The column of the period that each subject is in now. Whoever's time has reached
            it is still waiting. For `times`.
        start: The column of the dates on which the subjects started, or paid. For `times` and
            `cohorts`.
        end: The column of the dates on which they ended, which is empty for those who have not. For
            `times` and `cohorts`.
        until: The last day that the dates cover. By default it is the latest of them. For `times`
            and `cohorts`.
        id: The column of customers, whose rows are then merged; or of a survey's units. For
            `times`, `cohorts` and `incidences`.
        grace: With `id`, the days between two rows that still count as staying. For `times` and
            `cohorts`.
        still_active: Whoever is active by the status is so on `until`, even with an earlier end.
            For `times` and `cohorts`.
        size: The number of subjects in each data set, or its column. Shares are of that number, and
            those whom the events do not count are still waiting. For `counts`, `survivors` and
            `cohorts`.
        unit: What the survivors are: "counts", "percent", "fraction", or "renewal" for shares of
            the period before. For `survivors` and `cohorts`.
        ranges: Whether the survivors in a range such as "weeks 2-4" are of its "start" or its
            "end". For `survivors` and `cohorts`.
        ignore_returns: Hold survivors that rise at their lowest value so far. For `survivors` and
            `cohorts`.
        lower: Count record lows, and not highs. For `records`.
        split: Make a series of each calendar "day" or "month", or "none"; or split a text into
            "words" or "characters". For `records` and `text`.
        merge: Add up the abundances of all sites, as one sample. For `abundances`.
        filtered: Whether the singletons were removed. By default the data decide. For `abundances`
            and `spectrum`.
        units: The number of units that each survey had, or its column. For `incidences`.
        ordered: Keep the order of the words, and return `Sequences`. For `text`.

    Returns:
        `WaitingTimes` for `times`, `counts` and `survivors`; `Cohorts` for `cohorts`; `Sequences`
        for `sequence` and `records`; `Incidences` for `incidences`; and otherwise `Abundances`.
        Several data sets come as one batch with `labels`.

    Raises:
        ValueError: If the file has a fault, whose row and column are then named. If two readings
            fit, the message asks which, and names the option for each.

    Example:
        >>> import io
        >>> file = io.BytesIO(b"Cycle;Smoker;Other\\n1;29;198\\n2;16;107\\n>2;55;181")
        >>> read(file, "counts").labels
        ['Smoker', 'Other']
    """
    # This comes first, while the only local names are the arguments.
    arguments = dict(locals())
    del arguments["path"]
    options = Options(**arguments)

    data = read_with(path, options)
    for note in options.notes:
        logging.getLogger("hbjax").info("%s", note)
        if note in options.warnings:
            warnings.warn(note, stacklevel=2)
    if options.shares:
        message = "the survivors are shares, so standard errors mean nothing; pass size="
        warnings.warn(message, stacklevel=2)
    return data
