"""Sphinx settings. Build with ``python -m sphinx -W docs docs/_build``."""

import shutil
from pathlib import Path

project = "pymc-tgs"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "sphinx_book_theme"
exclude_patterns = ["_build", "jupyter_execute"]
autodoc_typehints = "none"
napoleon_use_rtype = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs, and CI runs them

# Sphinx reads only below this folder.
_docs = Path(__file__).parent
(_docs / "tutorials").mkdir(exist_ok=True)
for _notebook in (_docs.parent / "examples").glob("*.ipynb"):
    shutil.copy(_notebook, _docs / "tutorials")
