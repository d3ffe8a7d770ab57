"""Tables of sites and species, and texts."""

import collections

import pandas as pd
import pytest
from reading import assert_same, hints, read

from hbjax import Abundances

COUNTS = [[120, 40, 9, 1, 0], [30, 0, 12, 1, 2]]
SITES = Abundances.from_counts(COUNTS)


def down(header, names, form="{}", more=""):
    rows = (
        "\t".join([x, *map(form.format, n)]) + more for x, *n in zip(names, *COUNTS, strict=True)
    )
    return "\n".join([header, *rows])


def across(header, *starts):
    return "\n".join(
        [header, *(f"{x}," + ",".join(map(str, n)) for x, n in zip(starts, COUNTS, strict=True))]
    )


ASVS, BASES = [f"ASV_{i}" for i in range(5)], ["ACGT" * 9 + x for x in ("A", "C", "G", "T", "AA")]
TREES = "oak,ash,elm,yew,fir"
GUESS = "guessed to be a species"
TABLES = {
    "mothur": (across("label,Group,numOtus,Otu1,Otu2,Otu3,Otu4,Otu5", "0.03,A,5", "0.03,B,5"), ()),
    "qiime": ("# Constructed from biom file\n" + down("#OTU ID\tA\tB", ASVS, "{}.0"), ()),
    "with taxonomy": (
        down("Feature ID\tA\tB\ttaxonomy", ASVS, more="\tk__Bacteria; p__"),
        "not used",
    ),
    "dada2": (across("," + ",".join(BASES), "A", "B"), "guessed to be a site"),
    "dada2 turned": (down("\tA\tB", BASES), GUESS),
    "r": (down("A\tB", ASVS), GUESS),
    "latin": (
        down(
            "\tA\tB",
            [f"Acanthiza_{x}" for x in ("nana", "pusilla", "lineata", "apicalis", "ewingii")],
        ),
        GUESS,
    ),
    "indexed": (across(f",site,{TREES}", "0,A", "1,B"), ()),
}


@pytest.mark.parametrize("name", TABLES)
def test_either_way_round(name):
    text, warns = TABLES[name]
    assert_same(read(text, "abundances", warns), SITES, ["A", "B"])


def test_the_way_round_is_asked_and_can_be_set():
    text = down("\tAlm\tBog", TREES.split(","))
    species, sites = hints(text, "abundances", "species or sites")
    assert_same(read(text, "abundances", **species), SITES, ["Alm", "Bog"])
    assert read(text, "abundances", **sites).labels == TREES.split(",")
    assert_same(read(down("#OTU ID\t101\t7", ASVS), "abundances"), SITES, ["101", "7"])
    frame = pd.DataFrame(COUNTS, ["A", "B"], ASVS)
    for each in (frame, frame.T):
        assert_same(read(each, "abundances", "guessed"), SITES, ["A", "B"])


def test_the_levels_of_mothur():
    text = TABLES["mothur"][0] + "\n0.05,A,2,169,1\n0.05,B,2,44,1"
    assert_same(read(text, "abundances", "--where label=0.05"), SITES, ["A", "B"])
    assert read(text, "abundances", where="label=0.05").n_species.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        ("year,elevation", "2019,35", "2019,90"),
        ("Jahr", "2019", "2021"),
        ("soil", "6.5", "7"),
        ("all", "170", "45"),
        ("Hoehe", "3500", "2900"),
    ],
)
def test_metadata_are_asked_about(names, first, second):
    text = across(f"site,{names},{TREES}", f"A,{first}", f"B,{second}")
    hint, *others = hints(text, "abundances", "do not look like counts")
    assert_same(read(text, "abundances", **hint), SITES, ["A", "B"])
    assert others == ([] if "." in first else [{"ignore": "none"}])  # 6.5 can be no count
    for none in others:
        assert read(text, "abundances", **none).n_species[0] == 5 + names.count(",")


def test_clones_and_spectra():
    assert hints("species,a,b\noak,0.6,0.5\nash,0.4,0.5", "abundances", "not a whole number") == []
    clones = (
        "cloneId\tcloneCount\tcloneFraction\tcdr3\tv\n0\t5\t0.625\tCASA\tV1\n1\t3\t0.375\tCASB\tV1"
    )
    assert_same(read(clones, "abundances", "not used"), Abundances.from_counts([5, 3]))
    for header in ("m\tVm", "times\tkinds", "freq\tn"):
        text = f"{header}\n1\t50\n2\t20\n3\t9\n10\t1"
        with pytest.raises(ValueError, match="layout `spectrum`"):
            read(text, "abundances")
    assert read("m\tVm\n1\t50\n2\t20\n3\t9\n10\t1", "spectrum").size == 127
    assert read("id,count\n1,50\n2,20\n3,9\n10,1", "abundances").size == 80


def test_a_mapping_keeps_its_counts():
    assert_same(
        Abundances.from_labels(collections.Counter("aaabbc")), Abundances.from_counts([3, 2, 1])
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("น้ำ ที่ นี่ ดี", 4),
        ("می\u200cخواهم بروم", 2),  # noqa: RUF001
        ("हिन्दी भाषा", 2),
        ("hy\u00adphen, l'été", 2),
        ("我们 喜欢 统计", 3),
        ("An English text may quote 漢字 without a question about its words", 12),
    ],
)
def test_words_keep_their_marks(text, words):
    assert read(text, "text").size == words


@pytest.mark.parametrize(
    ("text", "characters"), [("我们喜欢统计。你呢", 8), ("ฉันชอบกินข้าวผัดมาก", 15)]
)
def test_scripts_without_spaces(text, characters):
    hint, _ = hints(text, "text", "no spaces")
    assert read(text, "text", **hint).size == characters
