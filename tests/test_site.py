"""The checks that `make docs` makes of the site do notice what they are for."""

from types import SimpleNamespace

import pytest
import self_contained
from mkdocs.exceptions import PluginError


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("page.html", '<script src="https://example.com/a.js"></script>'),
        ("page.html", '<link rel="stylesheet" href="//example.com/a.css">'),
        ("page.html", '<img srcset="a.png 1x, http://example.com/a.png 2x">'),
        ("page.html", '<pre class="mermaid">graph LR</pre>'),
        ("style.css", "@font-face { src: url('https://example.com/a.woff2') }"),
        ("style.css", '@import "https://example.com/a.css";'),
    ],
)
def test_loading_from_another_host_fails_the_build(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(PluginError, match="needs the network"):
        self_contained.on_post_build(SimpleNamespace(site_dir=tmp_path))


def test_links_and_local_files_are_allowed():
    page = '<a href="https://example.com">a link</a><script src="../assets/a.js"></script>'
    assert self_contained.loaded_from_elsewhere(page) == []


def test_a_formula_becomes_mathml():
    page = self_contained.on_page_content(r'<div class="arithmatex">\[\frac{a}{b}\]</div>')
    assert 'display="block"' in page
    assert "<mfrac>" in page


def test_a_misspelt_formula_fails_the_build():
    with pytest.raises(PluginError, match="unknown command"):
        self_contained.on_page_content(r'<span class="arithmatex">\(\alpah\)</span>')
