"""Sphinx's settings. `ci/docs` builds the manual."""

import xda

project, release, html_title = "xda", xda.__version__, "xda"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role, myst_heading_anchors = "py:obj", 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True}
napoleon_google_docstring, napoleon_use_rtype = False, False
