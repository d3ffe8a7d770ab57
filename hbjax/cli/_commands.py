"""The subcommands and their own flags. Each imports its work only when it runs."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import click

from hbjax import __version__
from hbjax.cli import _flags as flags
from hbjax.cli._flags import choice, flag

_SPECIAL_CASES = ("ewens", "pitman-yor", "yule-simon", "sibuya", "constant")
_MODELS_OF_WAITS = ("harmonic", "power", "weibull")
_MODELS = (*_MODELS_OF_WAITS, "species", *_SPECIAL_CASES)
_MODEL_HELP = "The model. By default it is species for abundances, spectra and text, else harmonic."
_AHEAD = (
    "the share still waiting after period N, or the successes, records or new species in N more "
    "trials."
)
_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100, "show_default": True}
_COUNT = click.IntRange(1)
_file = click.argument("file")
_plot = flag("--plot", "FILE", "Save a picture, as PNG, PDF or SVG.")
_shrink = flags.switch("--shrink", "Let small data sets borrow strength from the others.")
_reading = flags.together(flags.of_subjects, flags.of_data_sets, flags.of_files)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _share(text: str) -> float:
    """A share that is written as 0.1 or as 10%."""
    return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_level = flag("--level", "P", "The coverage of the limits.", type=float, default=0.95)
_of_values = flags.together(
    flag(
        "--price",
        "X",
        "What a customer brings in each period: a number, or a column of a log.",
        type=_number_or_name,
    ),
    flag("--discount", "RATE", "The discount rate for one period, such as 0.01.", type=float),
    flag("--payments", "N", "Value only this many payments; no discount is needed.", type=_COUNT),
    flag(
        "--schedule",
        "A,B",
        "Factors for the first payments: 0,0.5 makes the first free and the second half price.",
        type=_numbers,
    ),
)
_of_outlooks = flags.together(
    flag("--formula", "TEXT", "A log's covariates, as in 'plan + age'. It runs as Python."),
    flag(
        "--cycle",
        "N",
        "The periods between renewals; by default it is found from the data.",
        type=_COUNT,
    ),
)


@contextlib.contextmanager
def _working() -> Iterator[None]:
    """Set JAX up, and turn what can go wrong into a message."""
    from hbjax._core.text import printable
    from hbjax._runtime.cache import setup

    setup()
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
    """Forecast and fit retention curves, waiting times, species counts and records.

    A FILE is delimited text, a spreadsheet, Parquet or BIOM; - is standard input. Results go to
    standard output, and how the file was read to standard error.
    """


@hbjax.command(epilog=flags.layout_help(flags.FORECAST))
@flags.layout(flags.FORECAST)
@_file
@click.option("--format", "form", type=choice("table", "json"), default="table")
@flags.units
@_reading
def inspect(**arguments: Any) -> None:
    """Show how a file is read: the plan, its first rows, the totals, and the flags to repeat it."""
    with _working():
        from hbjax.cli._inspect import run

        run(**arguments)


@hbjax.command(epilog=flags.layout_help(flags.FORECAST))
@flags.layout(flags.FORECAST)
@_file
@flag("--horizon", "N", f"How far to forecast: {_AHEAD}", type=_COUNT, required=True)
@flag("--step", "N", "The periods or draws from one row to the next.", type=_COUNT)
@_level
@_of_values
@flag(
    "--new",
    "[GROUP=]N",
    "For cohorts: each group's sign-ups in a period, or a list with one for each period. Repeat "
    "it to give groups their own.",
    multiple=True,
)
@_of_outlooks
@flag("--report", "FILE", "For cohorts: write a report, as one HTML file.")
@flag("--against", "GROUP", "Also give each group's difference from this one, with limits.")
@flags.switch("--backtest", "Also hide part of the data, and score the forecast of it.")
@_shrink
@_plot
@flags.form
@flags.units
@_reading
def forecast(**arguments: Any) -> None:
    """How many will stay and what they will pay, or the species or records to come, with limits."""
    with _working():
        from hbjax.cli import _base, _forecast

        run = _base.run if arguments["layout"] == "cohorts" else _forecast.run
        run(**arguments)


@hbjax.command(epilog=flags.layout_help(flags.OF_SPECIES))
@flags.layout(flags.OF_SPECIES)
@_file
@flag("--orders", "Q,Q", "The orders of the Hill numbers.", type=_numbers, default="0,1,2")
@flag(
    "--coverage",
    "P",
    "Compare at this coverage; by default the least that any sample reaches at twice its size.",
    type=_share,
)
@flag("--size", "N", "Instead, compare at N draws or units.", type=_COUNT)
@_level
@flag("--group", "COLUMN", "Each sample's treatment. The groups are tested, and get a colour each.")
@flag("--strata", "COLUMN", "Each sample's block or subject. The test shuffles only within these.")
@flag(
    "--metadata",
    "FILE",
    "A table of the samples, if --group and --strata are columns of another file.",
)
@_plot
@flags.form
@flags.of_species
@flags.of_files
def diversity(**arguments: Any) -> None:
    """Richness, Shannon and Simpson diversity: as observed, at equal coverage, and in all."""
    with _working():
        from hbjax.cli._diversity import run

        run(**arguments)


@hbjax.command()
@_file
@flag("--horizon", "N", "Give the chance to leave within N periods.", type=_COUNT, required=True)
@_of_outlooks
@_level
@_of_values
@click.option("--format", "form", type=choice("csv", "json", "table"), default="csv")
@flags.of_customers
@flags.of_files
def score(**arguments: Any) -> None:
    """Each active customer's chance to leave, and worth, from a log with start and end dates."""
    with _working():
        from hbjax.cli._score import run

        run(**arguments)


@hbjax.command(epilog=flags.layout_help(flags.LAYOUTS))
@flags.layout(flags.LAYOUTS)
@_file
@flag("--model", None, _MODEL_HELP, type=choice(*_MODELS))
@flag("--fix", "NAME=VALUE", "Hold a parameter, such as w2=1. It may be repeated.", multiple=True)
@flag("--forecast", "N", f"Also forecast, by the fitted model, {_AHEAD}", type=_COUNT)
@_shrink
@_plot
@flags.form
@_reading
def fit(**arguments: Any) -> None:
    """Fit a model to each data set, and say whether it fits."""
    with _working():
        from hbjax.cli._fit import run

        run(**arguments)


@hbjax.command(epilog=flags.layout_help(flags.OF_WAITS))
@flags.layout(flags.OF_WAITS)
@_file
@flag(
    "--lift",
    "X",
    "The hoped-for rise of the share that stays through --periods: 10% or 0.1 takes 40% to 44%. It "
    "may be negative, and repeated.",
    type=_share,
    multiple=True,
    required=True,
)
@flag("--periods", "N", "How long each subject will be followed.", type=_COUNT, required=True)
@flag("--power", "P", "The chance to detect the lift; by default 80%.", type=_share)
@flag("--subjects", "N", "Instead, give the power of N subjects in each arm.", type=_COUNT)
@flag("--level", "P", "The test rejects at p < 1 - P.", type=_share, default="0.95")
@flags.form
@_reading
def power(**arguments: Any) -> None:
    """How many subjects a trial of two arms needs, from a pilot file and a hoped-for lift."""
    with _working():
        from hbjax.cli._power import run

        run(**arguments)


@hbjax.command()
@_file
@flag("--formula", "TEXT", "The covariates, as in 'plan + age'. It runs as Python.", required=True)
@flag("--dispersion", "TEXT", "A formula for log w, which says how alike the subjects are.")
@flag(
    "--model", None, "The model of the waits.", type=choice(*_MODELS_OF_WAITS), default="harmonic"
)
@flag("--on", "NAME=TEXT", "A formula for another parameter, as in shape=plan.", multiple=True)
@flag("--ridge", "X", "A penalty on the squared coefficients.", type=float, default=0.0)
@flags.form
@flags.of_subjects
@flags.of_files
def regress(**arguments: Any) -> None:
    """How covariates move the waiting times of a file in the layout `times`."""
    with _working():
        from hbjax.cli._regress import run

        run(**arguments)


@hbjax.command(epilog=flags.layout_help(flags.WITH_CALENDAR))
@flags.layout(flags.WITH_CALENDAR)
@click.option("--w1", type=float, default=1.0, help="The weight of success.")
@click.option("--w2", type=float, help="The weight of failure: by default 2 for waits, else 0.")
@click.option("--power", type=float, help="Simulate power trials with this exponent.")
@click.option("--alpha", type=float, help="Simulate species sampling with this discount.")
@flag("--size", "N", "Subjects, trials or draws in each data set.", type=_COUNT, default=1000)
@flag(
    "--periods",
    "N",
    "Censor after N periods; by default 12 for counts and survivors, and 36 for cohorts.",
    type=_COUNT,
)
@flag("--groups", "N", "The number of data sets.", type=_COUNT, default=1)
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0, help="The random seed.")
@click.option(
    "--output", "-o", default="-", metavar="FILE", help="Where to write; - is standard output."
)
def simulate(**arguments: Any) -> None:
    """Write simulated data that the other commands read back in this layout."""
    with _working():
        from hbjax.cli._simulate import run

        run(**arguments)
