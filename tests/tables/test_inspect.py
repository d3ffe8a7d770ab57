"""A reading shows itself, and its flags repeat it."""

import io
import json
import shlex

import pytest
from click.testing import CliRunner
from reading import assert_same, read

import hbjax as hb
from hbjax.cli._commands import hbjax

LOG = "Export\n\nKunde;start;end;note\na;31.01.25;28.02.25;x\na;28.02.25;31.03.25;y\nb;05.03.25;;z"
FILES = {
    "log": (LOG, "times", {"id": "Kunde"}, "2 customers, 1 left"),
    "base": (LOG, "cohorts", {"id": "Kunde"}, "2 customers, 1 left"),
    "times": ("id,tenure,churned\n1,3,yes\n2,5,no", "times", {}, "2 subjects, 1 left"),
    "across": (
        "Cohort,Users,M0,M1,M2\n2025-01,200,100,80.5,70\n2025-02,100,100,75,",
        "survivors",
        {},
        "300 subjects, 85 left, in 2 data sets",
    ),
    "triangle": ("c,0,1\n2025-01,90,70\n2025-02,50,", "cohorts", {}, "140 subjects, 20 left"),
    "counts": ("cycle,n\n1,29\n2,16\n>2,55", "counts", {}, "100 subjects, 45 left"),
    "sites": (
        "oak,ash,elm\n3,1,0\n0,2,2",
        "abundances",
        {},
        "8 draws, 2 species each, in 2 data sets",
    ),
    "turned": ("\tA\tB\nASV_1\t3\t0\nASV_2\t1\t2", "incidences", {}, "2 units, 2 species"),
    "spectrum": ("abundance,n_species\n1,5\n2,3", "spectrum", {}, "11 draws, 8 species"),
    "series": ("year;t\n2002;3,5\n2001;4,5", "records", {"lower": True}, "2 values, 2 records"),
    "trials": ("hit\nyes\nno", "sequence", {}, "2 trials, 1 successes"),
    "text": ("the cat, the dog", "text", {}, "4 draws, 3 species"),
}


def inspect(text, layout, **options):
    return hb.inspect(io.BytesIO(text.encode()), layout, **options)


@pytest.mark.parametrize("name", FILES)
def test_the_flags_repeat_the_reading_with_no_guess(name):
    text, layout, options, totals = FILES[name]
    reading = inspect(text, layout, **options)
    assert reading.totals == totals
    assert reading.plan.options.keys() > options.keys()
    assert_same(read(text, layout, **reading.plan.options), reading.data, reading.data.labels)
    command = ["inspect", layout, "-", "--format", "json", *shlex.split(reading.flags)]
    again = json.loads(CliRunner().invoke(hbjax, command, input=text).stdout)
    assert (again["totals"], again["warnings"], again["row"]) == (totals, [], reading.plan.row)
    assert again["options"].keys() == reading.plan.options.keys()


def test_the_plan_and_the_rows_as_understood():
    reading = inspect(LOG, "times", id="Kunde")
    assert reading.plan[:4] == ("times", "semicolons", 3, "part of a subscription")
    assert [role for _, role in reading.plan.roles] == ["id", "start", "end", "not used"]
    assert reading.rows[-1] == ("6", "b", "2025-03-05", "-", "z")
    assert reading.plan.options["dates"] == "day-first"
    assert reading.plan.options["until"] == "2025-03-31"
    shown = CliRunner().invoke(hbjax, ["inspect", "times", "-", "--id", "Kunde"], input=LOG).stdout
    assert shown == f"{reading}\n"


def test_a_label_cannot_drive_the_terminal():
    assert "\x1b" not in str(inspect("group,t\x1b[2J\n\x1b[31ma,3\nb,4", "times"))


def test_import_star_leaves_pythons_inspect_alone():
    assert "inspect" not in hb.__all__
    assert "inspect" in dir(hb)
