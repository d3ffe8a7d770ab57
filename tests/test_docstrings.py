"""Every public call explains itself in `help()`. The doctests run the examples."""

import inspect
import re
from dataclasses import is_dataclass

import pytest

import hbjax as hb
from hbjax._core.text import Printable
from hbjax.data import Data
from hbjax.laws import Law, RandomWindow
from hbjax.models import Model

MODULES = ["closed_form", "datasets", "hypothesis", "laws", "moments", "numpyro", "plot", "special"]
# They pass their keywords on to the call that their docstring names.
FORWARDING = {"fit_chunks", "inspect", "sample_size"}
LONGEST_ANNOTATION = 64


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("hbjax.")


def descendants(kind):
    for child in filter(is_ours, kind.__subclasses__()):
        yield child
        yield from descendants(child)


def exported():
    for module in [hb, *(getattr(hb, name) for name in MODULES)]:
        yield from (getattr(module, name) for name in module.__all__)
    yield hb.inspect


EXPORTED = list(dict.fromkeys(filter(callable, exported())))
CLASSES = [thing for thing in EXPORTED if inspect.isclass(thing)]
# These are not exported, but calls return them.
RETURNED = [RandomWindow, *(x for base in (Law, Model, Data, Printable) for x in descendants(base))]


def members(is_wanted):
    """The public members that hbjax itself defines, on any class that a user may meet."""
    bases = dict.fromkeys(base for kind in CLASSES + RETURNED for base in kind.__mro__)
    found = {}
    for base in filter(is_ours, bases):
        for name in vars(base):
            member = getattr(base, name, None)
            if not name.startswith("_") and is_wanted(member):
                found[f"{base.__name__}.{name}"] = member
    return found


FUNCTIONS = {f"{x.__module__}.{x.__name__}": x for x in EXPORTED if not inspect.isclass(x)}
CALLS = FUNCTIONS | members(lambda member: inspect.isroutine(member) and is_ours(member))
PROPERTIES = members(lambda member: isinstance(member, property))


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?:(?: {{4}}.*)?(?:\n|$))+)", docstring, re.MULTILINE)
    return found[1] if found else ""


def check_arguments(call, docstring, title="Args"):
    signature = inspect.signature(call)
    arguments = [x for x in signature.parameters.values() if x.name != "self"]
    described = re.findall(r"^ {4}\**(\w+): \S", section(docstring, title), re.MULTILINE)
    assert described == [x.name for x in arguments]
    for argument in arguments:
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            assert call.__name__ in FORWARDING
    for annotation in [signature.return_annotation, *(x.annotation for x in arguments)]:
        assert len(inspect.formatannotation(annotation)) <= LONGEST_ANNOTATION


@pytest.mark.parametrize("name", CALLS)
def test_a_call_has_its_purpose_arguments_result_and_example(name):
    call = CALLS[name]
    docstring = inspect.getdoc(call) or ""
    assert len(docstring.partition("\n")[0].split()) >= 4
    check_arguments(call, docstring)
    if inspect.signature(call).return_annotation not in (None, "None"):
        assert section(docstring, "Returns").strip() or section(docstring, "Yields").strip()
    example = section(docstring, "Example")
    assert ">>>" in example
    assert call.__name__ in example


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_a_class_has_its_purpose_and_example(kind):
    docstring = inspect.cleandoc(vars(kind)["__doc__"] or "")
    assert len(docstring.partition("\n")[0].split()) >= 4
    assert ">>>" in section(docstring, "Example")
    has_constructor = "__signature__" in vars(kind) or "__init__" in vars(kind)
    if has_constructor and kind not in (hb.Cohorts, hb.CustomTrials):  # these two refuse a call
        check_arguments(kind, docstring, "Attributes" if is_dataclass(kind) else "Args")


@pytest.mark.parametrize("name", PROPERTIES)
def test_a_property_says_what_it_is(name):
    assert len((inspect.getdoc(PROPERTIES[name]) or "").split()) >= 4
