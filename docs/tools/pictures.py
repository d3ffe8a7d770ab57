"""Remake the pictures in docs/pictures: all of them, or those that are named.

A picture is drawn by the examples of the page that shows it, or by the script of its name in
examples/. So it is what a reader gets from the same code.
"""

import contextlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import pages
from PIL import Image

FOLDER = pages.ROOT / "docs" / "pictures"
# A palette makes a plot's file about a third as large.
COLOURS = 128


def draw(picture: str, page: Path) -> None:
    """Into the working directory, unless another picture's examples have left it there."""
    script = pages.ROOT / "examples" / Path(picture).with_suffix(".py")
    if script.exists():
        subprocess.run([sys.executable, script, picture], check=True)
    elif not Path(picture).exists():
        list(pages.run(page))


def store(picture: str) -> None:
    image = Image.open(picture).convert("RGB")
    small = image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(FOLDER / picture, optimize=True)
    print(f"{picture}: {(FOLDER / picture).stat().st_size // 1024} KiB", flush=True)


def main(wanted: list[str]) -> None:
    matplotlib.use("agg")
    for page in pages.PAGES:
        shown = re.findall(r"pictures/([\w-]+\.png)\)", page.read_text(encoding="utf-8"))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for picture in shown:
                if not wanted or Path(picture).stem in wanted:
                    draw(picture, page)
                    store(picture)


if __name__ == "__main__":
    main(sys.argv[1:])
