"""The commands and their flags."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import click

from hbjax import __version__

_LAYOUTS = {
    "times": "a row for each subject, with its waiting time",
    "counts": "events by period",
    "survivors": "a survival curve, or a cohort triangle",
    "sequence": "a row for each trial, with its outcome",
    "records": "a series, in which to find the records",
    "abundances": "a count for each species, or a table of sites by species",
    "spectrum": "how many species have each abundance",
    "text": "plain text, whose words are the species",
}
_LAYOUT_HELP = "\b\nLAYOUT is one of:\n" + "\n".join(
    f"  {name:11} {what}" for name, what in _LAYOUTS.items()
)
_MODELS = (
    "harmonic",
    "power",
    "weibull",
    "species",
    "ewens",
    "pitman-yor",
    "yule-simon",
    "sibuya",
    "constant",
)
_layout = click.argument(
    "layout", type=click.Choice(list(_LAYOUTS), case_sensitive=False), metavar="LAYOUT"
)


@contextlib.contextmanager
def _working() -> Iterator[None]:
    """Set JAX up, and turn what can go wrong into a message."""
    import jax

    from hbjax._core.text import printable
    from hbjax._runtime.cache import keep_programs

    jax.config.update("jax_enable_x64", True)
    keep_programs()
    try:
        yield
    except (BrokenPipeError, click.ClickException):
        raise
    except OSError as error:
        raise click.ClickException(
            printable(f"{error.filename or ''}: {error.strerror or error}".lstrip(": "))
        ) from None
    except MemoryError:
        raise click.ClickException("there is not enough memory for this input") from None
    except (ValueError, TypeError, ModuleNotFoundError) as error:
        raise click.ClickException(printable(error)) from None
    except Exception as error:
        if os.environ.get("HBJAX_DEBUG"):
            raise
        raise click.ClickException(
            printable(f"unexpected {error!r}; set HBJAX_DEBUG=1 to see where")
        ) from None


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="hbjax")
def hbjax() -> None:
    """Fit retention curves, waiting times, species counts and records."""


@hbjax.command(epilog=_LAYOUT_HELP)
@_layout
@click.argument("file")
@click.option(
    "--time",
    metavar="COLUMN",
    help="The times or periods. A column is a name, or a position from 1.",
)
@click.option("--count", metavar="COLUMN", help="The counts, or the weight of each row.")
@click.option(
    "--value",
    metavar="COLUMN",
    help="The outcomes, the series, the species, or a spectrum's abundances.",
)
@click.option("--censored", metavar="COLUMN", help="Yes where the subject was still waiting.")
@click.option("--event", metavar="COLUMN", help="Yes where the event happened.")
@click.option(
    "--entry", metavar="COLUMN", help="The time after which a subject came under observation."
)
@click.option("--by", metavar="COLUMN", help="Fit each group of this column apart.")
@click.option("--pool", is_flag=True, help="Fit one set of parameters to all the data sets.")
@click.option("--merge", is_flag=True, help="Add up the abundances of all sites, as one sample.")
@click.option("--lower", is_flag=True, help="Count record lows.")
@click.option(
    "--size",
    type=float,
    metavar="N",
    help="Subjects in each data set: for shares, or to censor the rest of counts.",
)
@click.option(
    "--first",
    type=int,
    metavar="N",
    help="The number that the file gives the first trial, if not 1.",
)
@click.option(
    "--missing",
    multiple=True,
    metavar="CODE",
    help="A code for a missing value. Repeat it for several.",
)
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook, by name or position.")
@click.option(
    "--skip", type=click.IntRange(0), default=0, metavar="N", help="Rows to pass over at the top."
)
@click.option("--delimiter", metavar="CHAR", help="A character, or tab, space or none.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option("--encoding", metavar="NAME", help="The encoding of a text file, such as cp1250.")
@click.option(
    "--model",
    type=click.Choice(_MODELS, case_sensitive=False),
    help="By default species for abundances, spectra and text, and else harmonic.",
)
@click.option(
    "--fix",
    multiple=True,
    metavar="NAME=VALUE",
    help="Hold a parameter, such as w2=1. Repeat it for several.",
)
@click.option(
    "--forecast",
    type=click.IntRange(1),
    metavar="N",
    help=(
        "The share still waiting after period N; or the successes, records or new species "
        "expected in N more trials."
    ),
)
@click.option("--plot", metavar="FILE", help="Save a picture, as PNG, PDF or SVG.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json"], case_sensitive=False),
    default="table",
    show_default=True,
)
def fit(**arguments: Any) -> None:
    """Fit a model to FILE: delimited text, a spreadsheet or Parquet; - is standard input.

    Results go to standard output, and how the file was read to standard error.
    """
    with _working():
        from hbjax.cli._fit import run

        run(**arguments)


@hbjax.command(epilog=_LAYOUT_HELP)
@_layout
@click.option("--w1", type=float, default=1.0, show_default=True)
@click.option("--w2", type=float, help="By default 2 for waiting times, and else 0.")
@click.option("--power", type=float, help="Simulate power trials.")
@click.option("--alpha", type=float, help="Simulate species sampling with this discount.")
@click.option(
    "--size",
    type=click.IntRange(1),
    default=1000,
    show_default=True,
    help="Subjects, trials or draws in each data set.",
)
@click.option(
    "--periods",
    type=click.IntRange(1),
    help="Censor after this many. By default 12 for counts and survivors.",
)
@click.option(
    "--groups",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    help="The number of data sets.",
)
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0, show_default=True)
@click.option(
    "--output",
    "-o",
    default="-",
    metavar="FILE",
    help="Where to write; by default standard output.",
)
def simulate(**arguments: Any) -> None:
    """Write simulated data that `hbjax fit LAYOUT` reads back."""
    with _working():
        from hbjax.cli._simulate import run

        run(**arguments)
