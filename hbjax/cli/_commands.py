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
_SPECIAL_CASES = ("ewens", "pitman-yor", "yule-simon", "sibuya", "constant")
_MODELS = ("harmonic", "power", "weibull", "species", *_SPECIAL_CASES)
_MODEL_HELP = "By default species for abundances, spectra and text, and else harmonic."
_FORECAST_HELP = (
    "The share still waiting after period N; or the successes, records or new species expected in "
    "N more trials."
)
_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100, "show_default": True}
_COUNT = click.IntRange(1)
_choice = lambda *names: click.Choice(names, case_sensitive=False)
_flag = lambda name, value, text, **more: click.option(name, metavar=value, help=text, **more)
_layout = click.argument("layout", type=_choice(*_LAYOUTS), metavar="LAYOUT")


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
        message = f"{error.filename or ''}: {error.strerror or error}".lstrip(": ")
        raise click.ClickException(printable(message)) from None
    except MemoryError:
        raise click.ClickException("there is not enough memory for this input") from None
    except (ValueError, TypeError, ModuleNotFoundError) as error:
        raise click.ClickException(printable(error)) from None
    except Exception as error:
        if os.environ.get("HBJAX_DEBUG"):
            raise
        message = f"unexpected {error!r}; set HBJAX_DEBUG=1 to see where"
        raise click.ClickException(printable(message)) from None


@click.group(context_settings=_SETTINGS)
@click.version_option(__version__, prog_name="hbjax")
def hbjax() -> None:
    """Fit retention curves, waiting times, species counts and records."""


@hbjax.command(epilog=_LAYOUT_HELP)
@_layout
@click.argument("file")
@_flag("--time", "COLUMN", "The times or periods. A column is a name, or a position from 1.")
@_flag("--count", "COLUMN", "The counts, or the weight of each row.")
@_flag("--value", "COLUMN", "The outcomes, the series, the species, or a spectrum's abundances.")
@_flag("--censored", "COLUMN", "Yes where the subject was still waiting.")
@_flag("--event", "COLUMN", "Yes where the event happened.")
@_flag("--entry", "COLUMN", "The time after which a subject came under observation.")
@_flag("--by", "COLUMN", "Fit each group of this column apart.")
@click.option("--pool", is_flag=True, help="Fit one set of parameters to all the data sets.")
@click.option("--merge", is_flag=True, help="Add up the abundances of all sites, as one sample.")
@click.option("--lower", is_flag=True, help="Count record lows.")
@_flag("--size", "N", "Subjects in each data set: for shares, or to censor the rest.", type=float)
@_flag("--first", "N", "The number that the file gives the first trial, if not 1.", type=int)
@_flag("--missing", "CODE", "A code for a missing value. Repeat it for several.", multiple=True)
@_flag("--sheet", "NAME", "The sheet of a workbook, by name or position.")
@_flag("--skip", "N", "Rows to pass over at the top.", type=click.IntRange(0), default=0)
@_flag("--delimiter", "CHAR", "A character, or tab, space or none.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@_flag("--encoding", "NAME", "The encoding of a text file, such as cp1250.")
@click.option("--model", type=_choice(*_MODELS), help=_MODEL_HELP)
@_flag("--fix", "NAME=VALUE", "Hold a parameter, such as w2=1. It may be repeated.", multiple=True)
@_flag("--forecast", "N", _FORECAST_HELP, type=_COUNT)
@_flag("--plot", "FILE", "Save a picture, as PNG, PDF or SVG.")
@click.option("--format", "form", type=_choice("table", "csv", "json"), default="table")
def fit(**arguments: Any) -> None:
    """Fit a model to FILE: delimited text, a spreadsheet or Parquet; - is standard input.

    Results go to standard output, and how the file was read to standard error.
    """
    with _working():
        from hbjax.cli._fit import run

        run(**arguments)


@hbjax.command(epilog=_LAYOUT_HELP)
@_layout
@click.option("--w1", type=float, default=1.0)
@click.option("--w2", type=float, help="By default 2 for waiting times, and else 0.")
@click.option("--power", type=float, help="Simulate power trials.")
@click.option("--alpha", type=float, help="Simulate species sampling with this discount.")
@_flag("--size", "N", "Subjects, trials or draws in each data set.", type=_COUNT, default=1000)
@_flag("--periods", "N", "Censor after this many; for counts and survivors, 12.", type=_COUNT)
@_flag("--groups", "N", "The number of data sets.", type=_COUNT, default=1)
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0)
@click.option("--output", "-o", default="-", metavar="FILE", help="A file; - is standard output.")
def simulate(**arguments: Any) -> None:
    """Write simulated data that `hbjax fit LAYOUT` reads back."""
    with _working():
        from hbjax.cli._simulate import run

        run(**arguments)
