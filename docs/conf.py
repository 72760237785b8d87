"""Sphinx configuration. Given the tutorials' recordings, it needs no network."""

import os

import mne

from mne_fcncp import __version__

project = "mne-fcncp"
author = "The mne-fcncp developers"
copyright = f"2026, {author}"
release = __version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

# Linking other packages' types downloads the index of each one's manual.
if os.environ.get("READTHEDOCS") or os.environ.get("MNE_FCNCP_INTERSPHINX"):
    extensions.append("sphinx.ext.intersphinx")
    intersphinx_mapping = {
        "matplotlib": ("https://matplotlib.org/stable", None),
        "mne": ("https://mne.tools/stable", None),
        "numpy": ("https://numpy.org/doc/stable", None),
        "pandas": ("https://pandas.pydata.org/docs", None),
        "python": ("https://docs.python.org/3", None),
        "sklearn": ("https://scikit-learn.org/stable", None),
        "xarray": ("https://docs.xarray.dev/en/stable", None),
    }
    intersphinx_timeout = 30
    numpydoc_xref_param_type = True
    numpydoc_xref_aliases = {
        "AverageTFR": "mne.time_frequency.AverageTFR",
        "EpochsTFR": "mne.time_frequency.EpochsTFR",
        "bool": ":class:`python:bool`",
        "classifier": ":term:`sklearn:classifier`",
        "path-like": ":term:`path-like <python:path-like object>`",
    }
    numpydoc_xref_ignore = {"and", "dims", "of", "or", "shape", "site", "time", "to"}

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["width.css"]
html_theme_options = {
    "header_links_before_dropdown": 6,
    "navigation_with_keys": False,
    "show_toc_level": 2,
}
html_sidebars = {"install": [], "first-analysis": []}  # they have no pages below them

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "within_subsection_order": "FileNameSortKey",
    "reset_modules": ("matplotlib",),
    "ignore_repr_types": r"matplotlib\.",  # no "<Figure size ...>" under a figure
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
}
mne.set_log_level("WARNING")  # keeps progress bars out of the tutorials' pages


def skip_scikit_learn(app, what, name, member, skip, options):
    """Leave the methods that all estimators have to scikit-learn's own manual."""
    foreign = (getattr(member, "__module__", None) or "").startswith("sklearn")
    return True if foreign else None


def setup(app):
    """Connect the hook above."""
    app.connect("autodoc-skip-member", skip_scikit_learn)
