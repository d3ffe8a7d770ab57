"""A MkDocs hook that adds the pages which are not in docs/.

They are the README, CONTRIBUTING.md, the scripts that the manual links to, the Python reference and
the commands' help. The manual's links are written for a reader of the repository, so those that
leave docs/ are redirected here.
"""

import posixpath
import re
import sys
from pathlib import Path

import click
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import hbjax as hb
from hbjax.cli._commands import hbjax

ROOT = Path(__file__).parents[2]
# Each page of the site that is a file outside docs/.
OUTSIDE = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])")

# The file of each page of the reference, its title, and the folders whose names of `hb` it holds.
REFERENCE = {
    "questions": ("Questions and their answers", ["forecasting"]),
    "data": ("Data and files", ["data", "tables", "storage"]),
    "inference": (
        "Fits, regressions and posteriors",
        ["inference", "bayes", "_solver", "_results"],
    ),
    "models": ("Models", ["models"]),
    "laws": ("Laws", ["laws"]),
    "experiments": ("Experiments", ["designs", "hypothesis"]),
    "hypothesis": ("Tests of hypotheses", []),
    "plot": ("Pictures", []),
    "other": ("Setup and other modules", ["_runtime"]),
}
MODULES = {
    "data": ["datasets"],
    "laws": ["laws"],
    "hypothesis": ["hypothesis"],
    "plot": ["plot"],
    "other": ["moments", "closed_form", "special", "numpyro"],
}
# Classes that calls return, and that have public members of their own, but no public name.
RETURNED = {
    "questions": ["Score", "DatedBacktest"],
    "inference": ["RegressionRows"],
    "laws": ["HarmonicCount", "RandomWindow"],
}


def path_of_class(name):
    """The dotted path of the one class of hbjax that has this name."""
    modules = [module for path, module in sys.modules.items() if path.startswith("hbjax.")]
    classes = {vars(module)[name] for module in modules if name in vars(module)}
    if len(classes) != 1:
        raise LookupError(f"RETURNED names {name}, but hbjax has {len(classes)} such classes")
    return f"{classes.pop().__module__}.{name}"


def top_level_names():
    """Each function and class of `hb`, with the folder that defines it."""
    for name in [*hb.__all__, "inspect"]:
        thing = getattr(hb, name)
        if not isinstance(thing, type(hb)):
            # `Positive` and its like are annotations, which typing claims as its own.
            package, _, module = thing.__module__.partition(".")
            yield name, module.partition(".")[0] if package == "hbjax" else "models"


def reference_page(page):
    title, folders = REFERENCE[page]
    own_names = [name for name, folder in top_level_names() if folder in folders]
    entries = {f"hb.{name}": f"hbjax.{name}" for name in sorted(own_names, key=str.lower)}
    for module in MODULES.get(page, []):
        for name in getattr(hb, module).__all__:
            if name not in own_names:
                entries[f"hb.{module}.{name}"] = f"hbjax.{module}.{name}"
    for name in RETURNED.get(page, []):
        entries[f"{name} (returned by other calls)"] = path_of_class(name)

    blocks = [f"# {title}", "These pages are made from the docstrings. `hb` stands for `hbjax`."]
    for heading, path in entries.items():
        blocks.append(f"::: {path}\n    options:\n      heading: {heading}")
    return "\n\n".join(blocks)


def help_page():
    top = click.Context(hbjax, info_name="hbjax", terminal_width=80, **hbjax.context_settings)
    contexts = [top]
    for name in hbjax.list_commands(top):
        contexts.append(click.Context(hbjax.get_command(top, name), top, name))
    blocks = ["# The commands' help", "This is what each command prints with `--help`."]
    for context in contexts:
        blocks.append(f"## {context.command_path}\n\n```text\n{context.get_help()}\n```")
    return "\n\n".join(blocks)


def targets_of(markdown, page):
    """From each link of a page of the site to the path in the repository that it means."""
    folder = posixpath.dirname(OUTSIDE.get(page, f"docs/{page}"))
    links = LINK.findall(markdown)
    return {link: posixpath.normpath(posixpath.join(folder, link)) for link in links}


def place_in_site(path):
    if path.startswith("docs/") and not path.startswith("docs/tools/"):
        return path.removeprefix("docs/")
    pages = {file: page for page, file in OUTSIDE.items()}
    return pages.get(path, f"source/{path}.md")


def on_files(files, config):
    pages = {page: (ROOT / file).read_text(encoding="utf-8") for page, file in OUTSIDE.items()}
    written = {file.src_uri: file.content_string for file in files.documentation_pages()}
    for page, markdown in (pages | written).items():
        for path in targets_of(markdown, page).values():
            # A link to a missing file gets no page, so MkDocs reports it.
            if place_in_site(path).startswith("source/") and (ROOT / path).is_file():
                code = (ROOT / path).read_text(encoding="utf-8")
                language = "python" if path.endswith(".py") else "text"
                pages[place_in_site(path)] = f"# {path}\n\n````{language}\n{code}````"

    pages |= {f"reference/python/{page}.md": reference_page(page) for page in REFERENCE}
    pages["reference/help.md"] = help_page()
    for page, markdown in pages.items():
        files.append(File.generated(config, page, content=markdown))
    return files


def on_post_build(config):
    """Each name of `hb` must have its entry, though it moves to a folder that REFERENCE lacks."""
    folder = Path(config.site_dir) / "reference" / "python"
    reference = "".join(page.read_text(encoding="utf-8") for page in folder.glob("*.html"))
    if missing := [name for name, _ in top_level_names() if f'id="hbjax.{name}"' not in reference]:
        raise PluginError(f"the reference lacks {', '.join(missing)}")


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    if here.startswith("source/"):  # code has no links, though it may look so
        return markdown
    targets = targets_of(markdown, here)
    folder = posixpath.dirname(here) or "."
    return LINK.sub(lambda x: posixpath.relpath(place_in_site(targets[x[0]]), folder), markdown)
