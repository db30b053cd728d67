"""Sphinx's settings."""

import scfdrpca

project = "scfdrpca"
author = "The scfdrpca developers"
copyright = author
release = scfdrpca.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**.ipynb_checkpoints", "jupyter_execute"]
html_theme = "furo"
html_title = "scfdrpca"

myst_heading_anchors = 3
# The notebooks are stored with their output. CI runs them again, with -D nb_execution_mode=force.
nb_execution_mode = "off"
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_execution_in_temp = True
# Progress bars and other packages' notices. The tutorials print our own warnings where they matter.
nb_output_stderr = "remove"
nb_merge_streams = True

autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
# Our Returns sections are prose, which the default parser would take for types.
napoleon_custom_sections = ["Returns"]
napoleon_use_ivar = True
