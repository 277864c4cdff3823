"""Build with: sphinx-build -W docs docs/_build"""

import sys
from pathlib import Path

root = Path(__file__).parents[1]
sys.path[:0] = [str(root), str(root / "examples")]

project = "firedrake_ipprox"
copyright = "the firedrake_ipprox developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1150px"}
