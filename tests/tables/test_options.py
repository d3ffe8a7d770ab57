"""The options of `read` are the same wherever they are listed."""

import inspect
import io
import re

import pytest

import hbjax as hb
from hbjax.tables._layouts import ACCEPTED_OPTIONS
from hbjax.tables._options import DEFAULTS

PARAMETERS = inspect.signature(hb.read).parameters


def documented_arguments():
    """The description of each argument in the docstring of `read`, on one line."""
    section = inspect.getdoc(hb.read).split("Args:\n")[1].split("\nReturns:")[0]
    _, *pieces = re.split(r"^    (\w+): ", section, flags=re.MULTILINE)
    texts = [" ".join(text.split()) for text in pieces[1::2]]
    return dict(zip(pieces[::2], texts, strict=True))


def test_the_signature_has_every_option_with_its_default():
    keywords = [each for each in PARAMETERS.values() if each.kind is each.KEYWORD_ONLY]
    assert {each.name: each.default for each in keywords} == DEFAULTS
    assert list(PARAMETERS) == ["path", "layout", *(each.name for each in keywords)]


def test_the_layouts_take_every_option_and_no_other():
    assert set().union(*ACCEPTED_OPTIONS.values()) == DEFAULTS.keys()


def test_the_docstring_has_every_argument_and_layout():
    documented = documented_arguments()
    assert list(documented) == list(PARAMETERS)
    assert set(re.findall(r'`"(\w+)"`:', documented["layout"])) == ACCEPTED_OPTIONS.keys()


@pytest.mark.parametrize("option", DEFAULTS)
def test_the_docstring_names_the_layouts_that_take_an_option(option):
    sentence = documented_arguments()[option].rpartition(" For ")[2]
    shorthands = {
        "all layouts.": set(ACCEPTED_OPTIONS),
        "all tables.": set(ACCEPTED_OPTIONS) - {"text"},
    }
    named = shorthands.get(sentence) or set(re.findall(r"`(\w+)`", sentence))
    assert named == {layout for layout, names in ACCEPTED_OPTIONS.items() if option in names}


@pytest.mark.parametrize("verb", [hb.read, hb.inspect])
def test_an_unknown_option_is_named(verb):
    with pytest.raises(TypeError, match=rf"{verb.__name__}.*'colour'"):
        verb(io.BytesIO(b"time\n3\n5"), "times", colour="red")
