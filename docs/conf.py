"""Sphinx settings."""

import sphinx_autosummary_accessors

import xlim

project, release, copyright = "xlim", xlim.__version__, "The xlim developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_autosummary_accessors",
    "sphinx_gallery.gen_gallery",
]
templates_path = [sphinx_autosummary_accessors.templates_path]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": ".*",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "ignore_repr_types": "matplotlib",
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
}
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
default_role = "code"
napoleon_use_ivar = True
napoleon_use_param = False  # which would repeat a text that several parameters share
napoleon_use_rtype = False
html_theme = "furo"
html_title = "xlim"
