"""The manual as a site: `make docs`."""

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

import abm

project = "predprey-abm"
release = abm.__version__
copyright = "The predprey-abm developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give each option's type
autodoc_preserve_defaults = True
default_role = "literal"

lexers["csv"] = TextLexer()

html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = False
