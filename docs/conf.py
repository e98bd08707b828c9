"""Sphinx settings."""

import sphinx_autosummary_accessors

import xlim

project, release, copyright = "xlim", xlim.__version__, "The xlim developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_autosummary_accessors",
]
templates_path = [sphinx_autosummary_accessors.templates_path]
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_preserve_defaults = True
default_role = "code"
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme = "furo"
html_title = "xlim"
