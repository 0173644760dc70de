"""Sphinx's settings. ``python -m docs.site`` writes the sources and runs Sphinx on them."""

import convexflow

project = "convexflow"
release = convexflow.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    # It copies MathJax into the site.
    "sphinx-mathjax-offline",
    "docs.site.extension",
]

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
# Dashes only: the mark in w' is no quote.
smartquotes_action = "D"
# An indented block is a formula in plain text.
highlight_language = "text"

default_role = "literal"
# The docstrings give the types in words; ArrayLike, written out, fills five lines.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"convexflow {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
