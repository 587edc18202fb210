"""Builds the site from the pages as they stand in the repository: sphinx-build -W -c docs . site"""

import re
import shutil
from pathlib import Path

import gpuncc

project, release = "gpuncc", gpuncc.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "docs/*.rst", "notebooks/*", "data/README.md"]
exclude_patterns = ["site", ".venv", "**/.ipynb_checkpoints"]

myst_heading_anchors = 3
nb_execution_mode, nb_execution_raise_on_error, nb_execution_timeout = "force", True, 300
# Docstrings set names off as Markdown does, with single backticks.
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_rtype = True, False

html_theme, html_title = "furo", f"gpuncc {release}"
# So that a line of 100 characters shows whole.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
html_show_copyright = html_copy_source = False

# The sidebar's parts, and the pages of each: those that the README's section of that name links to.
PARTS = ("Jobs", "Manual", "Project")


def add_contents(app, name, source):
    """The README's links are the site's contents, so the pages need no markup of the generator."""
    if name == "notebooks/README":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\n*\n```\n"
    if name != root_doc:
        return
    sections = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.M))
    listed = set()
    for part in PARTS:
        links = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.(?:md|rst)\)", sections[part]))
        pages = "\n".join(page for page in links if page not in listed)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{pages}\n```\n"
        listed.update(links)


def escape_shapes(app, what, name, item, options, lines):
    """The star of a shape like (*batch, 2) starts no emphasis."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(?<=[( ])\*(?=[a-z]+[,)])", r"\\*", line)


def add_index(app, error):
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", escape_shapes, priority=600)
    app.connect("build-finished", add_index)
