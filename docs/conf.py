"""Sphinx's settings. `ci/docs` builds the manual."""

import sys
from pathlib import Path

import xda

sys.path.insert(0, str(Path(__file__).with_name("extensions")))

project, release, html_title = "xda", xda.__version__, "xda"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["mathml", "notebook_pages", "source_links"]
html_theme, html_show_copyright, html_math_renderer = "furo", False, "mathml"
html_static_path, html_css_files = ["style"], ["manual.css"]
default_role, myst_heading_anchors, myst_enable_extensions = "py:obj", 3, ["dollarmath"]
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True}
toc_object_entries_show_parents = "hide"
napoleon_google_docstring, napoleon_use_rtype, napoleon_use_ivar = False, False, True
