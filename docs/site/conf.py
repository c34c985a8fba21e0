"""Sphinx settings. Nothing is executed and nothing is fetched: MathJax comes from a package."""

from docutils import nodes
from sphinx.application import Sphinx

project = html_title = "qlib"
copyright = "2026, the qlib authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

nb_execution_mode = "off"
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3

autodoc_default_options = {"show-inheritance": True}
autodoc_member_order = "bysource"
napoleon_use_ivar = True

html_theme = "furo"
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["layout.css"]


def leave_tagged_equations_whole(app: Sphinx, doctree: nodes.document) -> None:
    """Sphinx wraps an equation that has a line break in ``split``, where a tag is an error."""
    for equation in doctree.findall(nodes.math_block):
        if r"\tag" in equation.astext():
            equation.children = [nodes.Text(rf"\[{equation.astext()}\]")]
            equation["no-wrap"] = equation["nowrap"] = True


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", leave_tagged_equations_whole)
