"""Filling in the HTML templates. A page is self-contained, and escapes all text."""

import base64
from collections.abc import Mapping

import jinja2
from matplotlib.figure import Figure

from ..control.saving.archive import versions
from .canvas import png_bytes


def render_page(template: str, figures: Mapping[str, Figure], **values: object) -> str:
    """The template sees the `values` by name, and the `figures` as base-64 PNGs in `images`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = "{:,}".format
    environment.tests["warning"] = lambda note: note.startswith("Warning")
    images = {
        name: base64.b64encode(png_bytes(figure)).decode() for name, figure in figures.items()
    }
    return environment.get_template(template).render(images=images, versions=versions(), **values)
