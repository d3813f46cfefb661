"""Filling in the HTML templates. A page is self-contained, and escapes all text."""

import base64
from collections.abc import Mapping

import jinja2
from matplotlib.figure import Figure

from ..control.saving.archive import versions
from .canvas import png_bytes

_DIRECTION_CONTROLS = dict.fromkeys([*range(0x202A, 0x202F), *range(0x2066, 0x206A)], "\ufffd")
"""Unicode's embeddings, overrides and isolates. One that is left open reverses all that follows."""


def _in_its_own_place(value: object) -> object:
    """Escaped markup keeps its type through `translate`."""
    return value.translate(_DIRECTION_CONTROLS) if isinstance(value, str) else value


def render_page(template: str, figures: Mapping[str, Figure], **values: object) -> str:
    """The template sees the `values` by name, and the `figures` as base-64 PNGs in `images`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=_in_its_own_place,
    )
    environment.filters["number"] = "{:,}".format
    environment.tests["warning"] = lambda note: note.startswith("Warning")
    images = {
        name: base64.b64encode(png_bytes(figure)).decode() for name, figure in figures.items()
    }
    return environment.get_template(template).render(images=images, versions=versions(), **values)
