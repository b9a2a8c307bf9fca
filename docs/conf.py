"""The manual as a site. `make docs` builds it, and needs no network."""

import os
import re

from fem_trace.core.storage import versions

os.environ.setdefault("PETSC_OPTIONS", "-options_left no")  # PETSc is handed Sphinx's arguments.

project = html_title = "fem_trace"
release = versions()["fem_trace"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme = "furo"
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

add_module_names = False
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False


def plain_bars(app, what, name, item, options, lines):
    """In a docstring |x| is an absolute value, and no substitution."""
    lines[:] = [re.sub(r"\|", r"\\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", plain_bars)
