"""What `reproduce` and `study` share: the tables of several regret studies."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .printing import format_number

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def result_headings(unit: str = "episode") -> list[str]:
    """The headings for `result_cells`, of studies whose curves have a point for each `unit`."""
    return ["benchmark", f"last {unit}", "regret", "slope"]


def result_cells(overview: Mapping[str, float]) -> list[str]:
    estimates = [
        format_number(overview[name], se=overview[f"{name}_se"])
        for name in ("benchmark_value", "last_value", "regret")
    ]
    return [*estimates, format_number(overview["slope"])]


def stacked_curves(
    studies: Mapping[tuple[str, str], "xr.Dataset"], key_columns: list[str]
) -> "pd.DataFrame":
    """The curves of all the studies in one table, with each study's key in the `key_columns`."""
    import pandas as pd

    from ..studies.regret.results import curves

    table = pd.concat({key: curves(study) for key, study in studies.items()}, names=key_columns)
    return table.reset_index(key_columns)
