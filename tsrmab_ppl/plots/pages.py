"""What the HTML pages share. They are self-contained, and escape all text."""

import base64
from typing import Any

import jinja2

from ..control.archive import versions


def render(name: str, figures: dict[str, Any], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = "{:,}".format
    images = {key: base64.b64encode(f._repr_png_()).decode() for key, f in figures.items()}
    return environment.get_template(name).render(images=images, versions=versions(), **values)
