"""Run the examples of a page of the manual, in order, as a reader would.

| On the page | What is run | What it must print |
|---|---|---|
| A `python` block | The block | Each comment after a `print`; any `text` block right below it |
| A `console` block | Each line that starts with `$` | The lines below that one |
| An `sh` block | Each line that starts with `hbjax` | Anything |
| A table's last column, if headed "Line" | Its code, after all the blocks | Anything |

In an output, `...` stands for any text, and all runs of white space are alike.
"""

import contextlib
import doctest
import io
import re
import shlex
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from click.testing import CliRunner
from matplotlib import pyplot

from hbjax.cli._commands import hbjax

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]

_BLOCK = re.compile(
    r"^```(?P<language>python|console|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```)?",
    re.DOTALL | re.MULTILINE,
)


class Example(NamedTuple):
    language: str  # "python" or "sh"
    code: str
    output: str | None = None  # None if the page does not show it

    def is_true_to(self, printed: str) -> bool:
        """Whether this was printed as the page says."""
        comments = re.findall(r"^print\(.*\)  # (.*)", self.code, re.MULTILINE)
        if not set(comments) <= set(printed.splitlines()):
            return False
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        checker = doctest.OutputChecker()
        return self.output is None or checker.check_output(self.output, printed, flags)


def examples_of(page: Path) -> Iterator[Example]:
    text = page.read_text(encoding="utf-8")
    for block in _BLOCK.finditer(text):
        if block["language"] == "python":
            yield Example("python", block["code"], block["output"])
            continue
        lines = block["code"].replace("\\\n", "").replace("|\n", "| ")
        if block["language"] == "sh":
            for command in re.findall(r"^hbjax .*", lines, re.MULTILINE):
                yield Example("sh", command)
        else:
            for step in re.split(r"^\$ ", lines, flags=re.MULTILINE)[1:]:
                command, _, output = step.partition("\n")
                yield Example("sh", command, output)

    for table in re.findall(r"\| Line \|\n((?:\|.*\n)+)", text):
        for row in table.splitlines():
            for line in re.findall(r"`(.*?)`", row.split("|")[-2]):
                yield Example("python", line)


def _in_a_shell(command: str) -> str:
    return subprocess.run(command, shell=True, check=True, capture_output=True, text=True).stdout


def _output_of_command(line: str) -> str:
    """`hbjax` runs in this process, so that the examples share their compiled programs."""
    source, _, command = line.rpartition(" | ")
    program, *arguments = shlex.split(command, comments=True)
    if program != "hbjax":
        return _in_a_shell(line)
    result = CliRunner().invoke(hbjax, arguments, input=_in_a_shell(source) if source else None)
    if result.exit_code:
        raise RuntimeError(f"{line}\n{result.stderr}") from result.exception
    return result.stdout


def run(page: Path) -> Iterator[tuple[Example, str]]:
    """Each example with what it printed. Files are written to the working directory."""
    names: dict[str, object] = {}
    for example in examples_of(page):
        if example.language == "sh":
            yield example, _output_of_command(example.code)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example.code, page.name, "exec"), names)
        pyplot.close("all")
        yield example, printed.getvalue()
