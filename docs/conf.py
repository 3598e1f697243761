"""Sphinx's settings for `make docs`."""

project = html_title = "Cellward"
extensions = ["myst_parser", "sphinxcontrib.mermaid"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
myst_fence_as_directive = ["mermaid"]
highlight_language = "none"
