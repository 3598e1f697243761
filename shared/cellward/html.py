"""Rendering a report as one HTML file, with its plots embedded."""

import base64
import io

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure


def as_address(figure: Figure) -> str:
    """A figure as a `data:` URL of a PNG image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def render(package: str, **values: object) -> str:
    """Render a package's `report.html`. It may extend `page.html`, and show a figure with the `png` filter."""
    loader = ChoiceLoader([PackageLoader(package, "."), PackageLoader("cellward", ".")])
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    templates.filters["png"] = as_address
    return templates.get_template("report.html").render(**values)
