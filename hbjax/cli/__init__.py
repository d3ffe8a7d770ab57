"""The command `hbjax`. Nothing here imports JAX until there is work for it.

`_commands` declares the subcommands, with the shared flags of `_flags`. Each subcommand then
imports the module of its name, such as `_fit`, and calls its `run`. A `run` reads its file through
`_input`, asks the library, and prints through `_output`.

`forecast` has two such modules: `_base` for the layout `cohorts`, and `_forecast` for the others.
"""

import atexit
import gc
import importlib.util
import sys

__all__ = ["main"]


def main() -> None:
    if not all(map(importlib.util.find_spec, ("click", "rich"))):
        sys.exit("hbjax: the command needs its extra; install it with: pip install 'hbjax[cli]'")
    # Imports and tracing make many objects and little garbage, and the process is soon over.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    from hbjax.cli._commands import hbjax

    # On Windows, click would take --missing "***" for the names of files.
    hbjax(prog_name="hbjax", windows_expand_args=False)
