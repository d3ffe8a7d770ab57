"""Reading text as a file, and doing as a message says."""

import io
import re
import shlex
import warnings

import jax
import pytest
from reference import close

import hbjax as hb


def read(text, layout, warns=(), **options):
    """The warnings must be just those that match `warns`, one pattern each."""
    source = text.encode() if isinstance(text, str) else text
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = hb.read(
            io.BytesIO(source) if isinstance(source, bytes) else source, layout, **options
        )
    said = [str(warning.message) for warning in caught]
    assert {warning.category for warning in caught} <= {UserWarning}, said
    if warns is not ...:
        patterns = [warns] if isinstance(warns, str) else warns
        assert len(said) == len(patterns), said
        assert all(any(re.search(pattern, x) for x in said) for pattern in patterns), said
    return data


def hints(text, layout, match, **options):
    """The options that the error offers, in its order."""
    with pytest.raises(ValueError, match=match) as caught:
        read(text, layout, ..., **options)
    value = r"""(?:[ =]((?:'[^']*'|[^\s',;.]|[,.](?=\S))+))?"""
    offered = []
    for flag, given in re.findall(rf"--([a-z-]+){value}", str(caught.value)):
        name = flag.replace("-", "_")
        if name in ("transpose", "ignore_returns", "lower"):
            offered.append({name: True})
        elif given:
            offered.append({name: (int if name == "first" else str)(shlex.split(given)[0])})
    return offered


def assert_same(actual, expected, labels=None):
    assert (type(actual), actual.labels) == (type(expected), labels)
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert ours.shape == theirs.shape
        close(ours, theirs, 1e-12)


def follow(text, layout, match, **options):
    """The data, after doing as the only hint says, which may be of several flags."""
    offered = hints(text, layout, match, **options)
    assert len({name for hint in offered for name in hint}) == len(offered) > 0
    return read(text, layout, ..., **options | {k: x for hint in offered for k, x in hint.items()})
