"""Sphinx's settings for `make docs`."""

import re
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import causaljax

sys.path.insert(0, str(Path(__file__).parent))

project, release = "causaljax", causaljax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
extensions.append("drawing")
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
napoleon_use_ivar = True
default_role = "code"
smartquotes = False  # options such as "ATE" are copied from the pages


def without_private_arguments(*event: Any) -> tuple[str, None] | None:
    """Leave out the signature of a result's constructor, which is not public."""
    kind, signature = event[1], event[5]
    return ("", None) if kind == "class" and re.search(r"[( ]_", signature or "") else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", without_private_arguments)
