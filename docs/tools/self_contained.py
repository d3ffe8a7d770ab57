"""A MkDocs hook that keeps the site readable with no network.

It turns formulas into MathML, which browsers draw without a script, and it fails the build if any
page or style sheet would load something from another host.
"""

import html
import re
from html.parser import HTMLParser
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

# The extension arithmatex marks a formula in a line with a span, and a displayed one with a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
ELSEWHERE = re.compile(r"(?:^|[\s,])(?:https?:)?//")
STYLE_FROM_ELSEWHERE = re.compile(r"""(?:url\(|@import)\s*["']?((?:https?:)?//[^"')\s]*)""")


def as_mathml(formula):
    tag, latex = formula.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    if "\\" in mathml:  # the converter passes a command that it does not know on as text
        raise PluginError(f"this formula has an unknown command: {latex}")
    # TeX leaves a thin space in "log t", and browsers do not.
    mathml = mathml.replace("<mi>log</mi><mi>", '<mi>log</mi><mspace width="0.17em"/><mi>')
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def on_page_content(content, **_):
    return FORMULA.sub(as_mathml, content)


class _Resources(HTMLParser):
    """Collects what a browser would load from other hosts. A plain link loads nothing."""

    def __init__(self):
        super().__init__()
        self.found = []

    def handle_starttag(self, tag, attributes):
        for name, value in attributes:
            loads = name in ("src", "srcset", "data", "poster") or (name == "href" and tag != "a")
            if loads and ELSEWHERE.search(value or ""):
                self.found.append(value)
            if name == "class" and "mermaid" in (value or "").split():
                self.found.append("Mermaid, which the theme takes from a CDN")


def loaded_from_elsewhere(text):
    """The addresses on other hosts that a page or a style sheet loads."""
    resources = _Resources()
    resources.feed(text)
    return resources.found + STYLE_FROM_ELSEWHERE.findall(text)


def on_post_build(config):
    site = Path(config.site_dir)
    for path in [*site.rglob("*.html"), *site.rglob("*.css")]:
        if found := loaded_from_elsewhere(path.read_text(encoding="utf-8")):
            raise PluginError(f"{path.relative_to(site)} needs the network for {found[0]}")
