"""Sphinx's settings for `make docs`."""

import causaljax

project, release = "causaljax", causaljax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "causaljax"
html_show_copyright = html_copy_source = False
templates_path = exclude_patterns = ["templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The reference has a page for each name in a public module's `__all__`.
autosummary_ignore_module_all = False
# A function and a class may differ only in case, which some file systems ignore.
autosummary_filename_map = {"causaljax.Estimate": "causaljax.Estimate-class"}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
default_role = "code"
