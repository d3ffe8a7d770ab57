"""The layout `incidences`."""

import io
import warnings

import pandas as pd
import pytest

import hbjax as hb

WIDE = "plot,oak,ash,elm\np1,1,1,0\np2,1,0,0\np3,1,1,1\np4,0,0,0\n"


def read(text, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return hb.read(io.BytesIO(text.encode()), "incidences", **options)


def contents(data):
    return int(data.size), [j for j in range(1, 9) for _ in range(int(data.spectrum(j)))]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WIDE, {}),
        (WIDE.replace(",1", ",TRUE").replace(",0", ",FALSE"), {}),
        (WIDE.replace(",1", ",x").replace(",0", ","), {}),
        ("plot;oak;ash;elm\np1;0,5;12;0\np2;2,5;0;0\np3;40;1;0,1\np4;0;0;0\n", {}),
        ("oak,ash,elm\n1,1,0\n1,0,0\n1,1,1\n0,0,0\n", {}),
        ("0,1,2,3,4\n1,1,0,0,0\n1,0,0,0,0\n1,1,1,0,0\n0,0,0,0,0\n", {}),
        ("plot,oak,ash,sum,Total\np1,7,1,0,8\np2,9,0,0,9\np3,8,1,2,11\np4,0,0,0,0\n", {}),
        ("species,p1,p2,p3,p4\noak,1,1,1,0\nash,1,0,1,0\nelm,0,0,1,0\n", {}),
        ("trap,species\nt1,oak\nt1,ash\nt2,oak\nt3,oak\nt3,ash\nt3,elm\nt3,elm\n", {"units": 4}),
        ("t,s,n\n1,a,2\n1,b,1\n2,a,1\n3,a,1\n3,b,5\n3,c,1\n4,c,0\n", {"id": "t", "value": "s"}),
        ("species,count\noak,3\nash,2\nelm,1\n", {"units": 4}),
        ("units,count\n4,3\n4,2\n4,1\n", {}),
    ],
)
def test_one_survey_in_many_forms(text, options):
    assert contents(read(text, **options)) == (4, [1, 2, 3])


def test_several_surveys():
    text = "plot,habitat,oak,ash\np1,wet,1,1\np2,dry,1,0\np3,wet,1,0\n"
    data = read(text, by="habitat")
    assert [contents(data[name]) for name in ("wet", "dry")] == [(2, [1, 2]), (1, [1])]
    frame = pd.read_csv(io.StringIO(text))
    assert hb.read(frame, "incidences", by="habitat").labels == ["wet", "dry"]
    data = read("site,units,count\nlow,9,5\nlow,9,1\nhigh,4,2\n")
    assert [contents(data[name]) for name in ("low", "high")] == [(9, [1, 5]), (4, [2])]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("plot,dose,a,b,c\np1,1,1,0,1\np2,2,0,1,1\np3,3,1,0,0\n", {}, "--ignore dose"),
        ("species,count\noak,3\nash,2\n", {}, "--units"),
        ("species,count\noak,5\nash,2\n", {"units": 4}, "more than the number of units"),
        ("trap,species\nt1,oak\nt1,ash\nt2,oak\n", {"units": 1}, "the file names 2"),
        (WIDE.replace("p2,1", "p2,-1"), {}, "row 3, column 'oak'"),
        (WIDE.replace("p2,1", "p2,NA"), {}, "row 3, column 'oak'"),
        ("site\na\nb\n", {"by": "site"}, "a column for each species"),
        (WIDE, {"pool": True}, "does not apply"),
    ],
)
def test_questions(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
