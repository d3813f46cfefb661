"""The HTML form of an object in a notebook. Users' text stays text."""

from __future__ import annotations

import html
from collections.abc import Mapping

import pandas as pd

MOST_ROWS = 10

_CARD_STYLE = "display:inline-block;border:1px solid #bbb;border-radius:4px;padding:.4em .8em"
_WARNING_STYLE = "border-left:4px solid #d55e00;padding-left:.6em;max-width:45em"


def card(
    title: str,
    facts: Mapping[str, object],
    table: pd.DataFrame | None = None,
    n_rows: int = 0,
    warning: str = "",
) -> str:
    """A title, some facts, and the first rows of a table that has `n_rows` in all."""
    listed = "".join(
        f'<div><span style="opacity:.65">{html.escape(name)}:</span> {html.escape(str(fact))}</div>'
        for name, fact in facts.items()
    )
    parts = [f"<b>{html.escape(title)}</b>", listed]
    if warning:
        parts.append(f'<p style="{_WARNING_STYLE}">{html.escape(warning)}</p>')
    if table is not None:
        parts.append(table.head(MOST_ROWS).to_html(float_format="{:.3f}".format, border=0))
        if (n_hidden := max(n_rows, len(table)) - MOST_ROWS) > 0:
            parts.append(f"<div>and {n_hidden:,} more</div>")
    # The classes keep a notebook from reading text between dollar signs as mathematics.
    opening = f'<div class="tex2jax_ignore mathjax_ignore" style="{_CARD_STYLE}">'
    return f"{opening}{''.join(parts)}</div>"
