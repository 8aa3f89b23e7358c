"""Sphinx settings. The build needs no network."""

import roiselect

project = "roiselect"
author = "The roiselect developers"
copyright = author
release = roiselect.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"

html_theme = "alabaster"
html_theme_options = {
    "description": "Group analysis for fMRI",
    "page_width": "1050px",
    "font_family": "system-ui, sans-serif",
    "code_font_size": "0.82em",
}

autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    # Only plot_*.py is run: the Localizer analysis is shown, but needs a download.
    "filename_pattern": r"[\\/]plot_",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "capture_repr": (),
}
