"""Tables for people, as plain text and as HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbjax._core.checks import is_abstract
from hbjax._core.pytree import Node

Table = Sequence[Sequence[str]]  # the first row is the header
Parts = list[str | Table]  # the paragraphs and tables of a report


class Report(str):
    """Text that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def number(value: Any, digits: int = 6) -> str:
    """A number to so many significant digits, or "-" for NaN."""
    return "-" if np.isnan(value) else f"{float(value):.{digits}g}"


def amount(value: Any) -> str:
    """A count or a sum of money: whole and with commas if it is large, else to three digits."""
    return f"{float(value):,.0f}" if 100 <= abs(value) < 1e15 else number(value, 3)


def counted(value: Any, noun: str) -> str:
    """An amount with its noun, in the singular or the plural."""
    return f"{amount(value)} {noun}{'' if value == 1 else 's'}"


def printable(label: Any) -> str:
    """A user's label, with control characters spelled out so that they cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(label))


def text_table(table: Table) -> str:
    """Aligned columns: the first to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    padded = lambda row: [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
    lines = ("  ".join(padded(row)).rstrip() for row in table)
    return "\n".join(lines)


def html_table(table: Table) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "".join(line(row, "td") for row in table[1:])
    return f"<table><thead>{line(table[0], 'th')}</thead><tbody>{body}</tbody></table>"


def as_text(parts: Sequence[str | Table]) -> Report:
    blocks = (textwrap.fill(p, 92) if isinstance(p, str) else text_table(p) for p in parts)
    return Report("\n\n".join(blocks))


def as_html(parts: Sequence[str | Table]) -> str:
    blocks = (f"<p>{html.escape(p)}</p>" if isinstance(p, str) else html_table(p) for p in parts)
    return f"<div>{''.join(blocks)}</div>"


class Printable:
    """A result with a report, which `print` and a notebook show. A subclass gives `_parts`."""

    __slots__ = ()

    def _parts(self) -> Parts:
        raise NotImplementedError

    def summary(self) -> str:
        """A report for a person: the figures, and how far to trust them.

        Returns:
            The report as text. `print` shows much the same, and a notebook shows it as HTML.

        Example:
            >>> import hbjax as hb
            >>> "OBSERVED" in hb.forecast(hb.datasets.retention(), 6).summary()
            True
        """
        if is_abstract(self):
            raise TypeError("a result can be shown only outside jit and vmap; return it first")
        return as_text(self._parts())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)" if is_abstract(self) else self.summary()

    def __str__(self) -> str:
        return repr(self) if is_abstract(self) else self.summary()

    def _repr_html_(self) -> str:
        return as_html([repr(self)] if is_abstract(self) else self._parts())


class Reported(Printable, Node):
    """A pytree with a report."""


def report_of(result: Printable) -> Parts:
    """The paragraphs and tables of a result's `summary`."""
    return result._parts()
