"""Sphinx's settings. Neither the build nor the pages need a network."""

import os
import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

import mne_kfa

project = "mne-kfa"
author = "The mne-kfa developers"
copyright = "2026, the mne-kfa developers"
version = release = mne_kfa.__version__
language = "en_GB"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "py:obj"

autodoc_typehints = "none"  # the docstrings give the types, with shapes and units
autodoc_member_order = "bysource"
templates_path = ["_templates"]
numpydoc_show_class_members = False

# Without their data these tutorials exit, which would end the build: show them unrun.
_needs = {10: "MNE_KFA_RECORDING", 13: "MNE_KFA_TEST_DATA", 14: "MNE_KFA_TEST_DATA"}
_unrun = [number for number, variable in _needs.items() if not os.environ.get(variable)]

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "filename_pattern": "plot_" + "".join(f"(?!{number}_)" for number in _unrun),
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "capture_repr": (),
    "remove_config_comments": True,
    "write_computation_times": False,
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_theme_options = {
    "header_links_before_dropdown": 6,
    "footer_end": [],
    # Tutorials' code and wide tables need the room that a list of the page's sections would take.
    "secondary_sidebar_items": {page: ["page-toc"] for page in ("*", "methods/*", "generated/*")},
}
html_math_renderer = "mathml"


def _write_mathml(translator, node):
    """Write an equation as MathML, which browsers draw themselves; MathJax comes from the web."""
    is_block = isinstance(node, nodes.math_block)
    text = re.sub(r"\\dots\b", r"\\ldots", node.astext())  # docutils lacks the first
    try:
        for tex in text.split("\n\n"):
            mathml = tex2mathml(tex, as_block=is_block)
            translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    except MathError as error:
        logging.getLogger(__name__).warning("%s in %s", error, text, location=node)
    raise nodes.SkipNode


def _hide_constructor(app, what, name, *_):
    """Show no arguments for the classes that only functions make."""
    returned = ("Results", "GroundTruth", "MethodComparison", "Physiology")
    return ("", None) if what == "class" and name.endswith(returned) else None


def setup(app):
    """Register the renderer of equations, and the hook for signatures."""
    app.connect("autodoc-process-signature", _hide_constructor, priority=100)
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
